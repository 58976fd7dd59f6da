/* The structures and functions of jacobian.c. Like kernels.h, this is read by cffi too. */

/* The transform in time, between a loop's coefficients by mode and its states by time. */
typedef struct {
    const Transform *fft;
    ptrdiff_t frequencies, times, width, spectrum_pitch; /* `width` counts this rank's modes */
    number *from_spectrum, *to_spectrum;                 /* those modes at all times */
    void (*transpose)(int back); /* moves them to `states` or from `rates`; NULL on one time rank */
    number *states, *rates;      /* states at this rank's times: (part, row, pitch) */
    ptrdiff_t parts, rows, pitch;
    Scatter next_part; /* gives each part of the loop from the one before */
    void (*distributed_next_part)(number *from, number *to); /* replaces it on several space ranks */
} TimeTransform;

/* The bordered Jacobian [D - N'(β), columns; rows, corner]. A vector holds this rank's
 * coefficients and then, on rank 0, the border. */
typedef struct {
    const NonlinearOperator *nonlinear;
    const TimeTransform *time_transform;
    LinearOperator diagonal; /* D, for each frequency in turn */
    /* Under a time map, N' stands for dt/ds (N' + `spatial`). Otherwise `dt_ds` is NULL. */
    const double *dt_ds;
    LinearOperator spatial;
    ptrdiff_t size, borders, owned_borders;
    const double *columns, *rows, *corner; /* (borders, 2 size) twice, and (borders, borders) */
    void (*sum_over_ranks)(double *sums, ptrdiff_t count); /* NULL on one rank */
} Jacobian;

/* The matrix S⁻¹ Jᵀ W² J S⁻¹ + damping - Z Zᵀ of Levenberg-Marquardt. If the fields are coupled,
 * two operators weight the coefficients, and the two vectors serve the border only. */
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

void sample(const TimeTransform *transform, const number *coefficients);
void fill_parts(const TimeTransform *transform, number *rows);
void subtract_spectrum(const TimeTransform *transform, number *coefficients);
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
