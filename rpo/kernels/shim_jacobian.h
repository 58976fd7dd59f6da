/* SHIM: becomes jacobian.h. */

/* The transform in time, between a loop's coefficients and its states at even times. */
typedef struct {
    const Transform *transform;
    ptrdiff_t frequencies, times, width, spectrum_pitch; /* `width` is this rank's share of a state */
    number *from_spectrum, *to_spectrum;                 /* that share at all times */
    void (*exchange)(int back); /* moves those to `states` and from `rates`; NULL on one rank */
    number *states, *rates;     /* whole states at this rank's times: (part, row, pitch) */
    ptrdiff_t parts, rows, pitch, links;
    const ScatterEntry *link; /* gives each part of the loop from the one before */
} Sampler;

/* The bordered Jacobian [D - N'(β), columns; rows, corner]. A vector holds this rank's
 * coefficients and then, on rank 0, the border. */
typedef struct {
    const NonlinearOperator *term;
    const Sampler *sampler;
    LinearOperator diagonal; /* D, for each frequency in turn */
    /* With a clock, N' stands for pace · (N' + `paced`), where the pace depends on the time. */
    const double *pace;
    LinearOperator paced;
    ptrdiff_t size, borders, owned_borders;
    const double *columns, *rows, *corner;       /* (borders, 2 size) twice, and (borders, borders) */
    void (*total)(double *sums, ptrdiff_t count); /* sums over the ranks; NULL on one rank */
} Jacobian;

/* The matrix of rpo/solvers/damped.py. If the fields are coupled, two operators weight the
 * coefficients, and the two vectors serve the border only. */
typedef struct {
    const Jacobian *jacobian;
    const double *unscale, *squared_weights;
    LinearOperator coupled_unscale, coupled_weights;
    const double *deflated; /* `count` vectors Z */
    double *work;           /* two vectors */
    ptrdiff_t count;
    double damping;
} Normal;

/* What lets PETSc call a product with no Python in between: four functions of its own. */
typedef struct {
    void (*product)(const void *normal, const double *x, double *y);
    const void *normal;
    int (*read)(void *vector, const double **data), (*unread)(void *vector, const double **data);
    int (*write)(void *vector, double **data), (*unwrite)(void *vector, double **data);
} Shell;

void sample(const Sampler *sampler, const number *coefficients);
void fill_parts(const Sampler *sampler, number *rows);
void subtract_spectrum(const Sampler *sampler, number *coefficients);
void jacobian_product(const Jacobian *jacobian, int transpose, const double *x, double *y);
void normal_product(const void *normal, const double *x, double *y);
void use_petsc(int (*get_context)(void *matrix, void *context));
int shell_product(void *matrix, void *x, void *y);

/* PETSc's own, with its handles as plain pointers. */
int MatShellSetContext(void *matrix, void *context);
int MatShellGetContext(void *matrix, void *context);
int MatShellSetOperation(void *matrix, int operation, int (*function)(void *, void *, void *));
int VecGetArrayRead(void *vector, const double **data);
int VecRestoreArrayRead(void *vector, const double **data);
int VecGetArray(void *vector, double **data);
int VecRestoreArray(void *vector, double **data);
