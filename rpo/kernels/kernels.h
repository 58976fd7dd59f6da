/* Everything that C and Python share. cffi reads this file too, so it has no preprocessor lines.
 *
 * States are packed: see rpo/space/discretisation.py. A "row" is one state of a batch. */

typedef double _Complex number;

enum { MAX_STAGES = 5, MAX_PASSES = 16, VECTOR_BYTES = 32 };

/* A zero-padded Fourier transform, with one stage for each axis. */
typedef struct {
    ptrdiff_t stages;
    void *backward[MAX_STAGES], *forward[MAX_STAGES]; /* FFTW's plans */
    number *padded[MAX_STAGES]; /* the input of each backward stage, whose zeros are never written */
    number *scratch[2];
} Transform;

/* What the generated code works on. A slot is a complex grid, which holds one complex function or
 * two real ones; so one transform serves two real functions. */
typedef struct {
    ptrdiff_t count, slot_stride, slope_stride, profile_stride; /* strides count doubles */
    double *inputs, *outputs, *slopes, *profiles;
    const double *parameters;
} Points;

/* SLOPES computes the values as well. PROFILES tabulates the functions of the coordinates alone. */
enum Job { VALUES, SLOPES, TANGENT, ADJOINT, PROFILES };

/* One entry of a sparse real-linear map. For z = from[source], to[target] gets
 * (straight[0] Re z + crossed[0] Im z) + i (straight[1] Im z + crossed[1] Re z). */
typedef struct {
    ptrdiff_t target, source;
    double straight[2], crossed[2];
    float single[4]; /* the same four numbers, for the kernels in single precision */
} Link;

/* Links from a packed state, or from the operands, to the spectrum of a slot. */
typedef struct {
    ptrdiff_t count;
    int of_operand, overwrites;
    const Link *links;
} Run;

typedef struct {
    ptrdiff_t count;
    const Run *runs;
} Slot;

/* One pass over the grid. A nonlocal operator on a nonlinear operand needs one more pass. */
typedef struct {
    ptrdiff_t first_input, inputs, outputs;
    const Slot *input, *output;
} Pass;

/* The nonlinear term on `rows` states, which are transformed `block` at a time. */
typedef struct {
    void (*pointwise)(int job, int pass, const Points *points);
    const Transform *transform;
    ptrdiff_t passes, rows, block, points, spectrum_pitch, operand_pitch;
    const Pass *pass;
    int shares_slopes, has_profiles; /* shared slopes belong to one state, and serve every row */
    Points grid;
    number *operands;
} Term;

/* A number for each coefficient, or if `coupled` a matrix (field, field, mode). */
typedef struct {
    ptrdiff_t fields, modes;
    int coupled;
    const number *entries;
} Operator;

/* The transform in time, between a loop's coefficients and its states at even times. */
typedef struct {
    const Transform *transform;
    ptrdiff_t frequencies, times, width, spectrum_pitch; /* `width` is this rank's share of a state */
    number *from_spectrum, *to_spectrum;                 /* that share at all times */
    void (*exchange)(int back); /* moves those to `states` and from `rates`; NULL on one rank */
    number *states, *rates;     /* whole states at this rank's times: (part, row, pitch) */
    ptrdiff_t parts, rows, pitch, links;
    const Link *link; /* gives each part of the loop from the one before */
} Sampler;

/* The bordered Jacobian [D - N'(β), columns; rows, corner]. A vector holds this rank's
 * coefficients and then, on rank 0, the border. */
typedef struct {
    const Term *term;
    const Sampler *sampler;
    Operator diagonal; /* D, for each frequency in turn */
    /* With a clock, N' stands for pace · (N' + `paced`), where the pace depends on the time. */
    const double *pace;
    Operator paced;
    ptrdiff_t size, borders, owned_borders;
    const double *columns, *rows, *corner;       /* (borders, 2 size) twice, and (borders, borders) */
    void (*total)(double *sums, ptrdiff_t count); /* sums over the ranks; NULL on one rank */
} Jacobian;

/* The matrix of rpo/solvers/damped.py. If the fields are coupled, two operators weight the
 * coefficients, and the two vectors serve the border only. */
typedef struct {
    const Jacobian *jacobian;
    const double *unscale, *squared_weights;
    Operator coupled_unscale, coupled_weights;
    const double *deflated; /* `count` vectors Z */
    double *work;           /* two vectors */
    ptrdiff_t count;
    double damping;
} Normal;

/* The structures named Lane... serve the files lane_*.c, which work on several states at once.
 * Their untyped arrays hold `bundle`s or `real`s, in whichever precision is in use. */

/* A transform of one line. Each pass has a radix, and leaves transforms of the length `rests`. */
typedef struct {
    ptrdiff_t size, passes, radices[MAX_PASSES], rests[MAX_PASSES];
    const void *roots; /* exp(2πik/size) */
    void *work;        /* two lines */
} LanePlan;

/* The lines along one axis. Each pair of `strides` or `starts` is for the spectrum and the values. */
typedef struct {
    LanePlan plan;
    ptrdiff_t lines, strides[2];
    const ptrdiff_t *starts;
} LaneStage;

/* N' on packed states of `size` entries. The other members are as in Term and Transform. */
typedef struct {
    void (*pointwise)(int job, int pass, const Points *points);
    void (*nonlinear)(int job, int pass, const Points *points); /* for VALUES and SLOPES */
    ptrdiff_t stages, passes, size, operand_size;
    LaneStage stage[MAX_STAGES];
    const Pass *pass;
    Points grid;
    void *padded[MAX_STAGES], *scratch[2], *operands;
} LaneTerm;

/* Tangent vectors, in `blocks` of as many as there are lanes. `fields` is 1 unless they are coupled. */
typedef struct {
    const LaneTerm *term;
    ptrdiff_t blocks, fields;
    const void *weights;
    int adds;             /* whether the first weight lacks the identity */
    void *vectors, *work; /* `work` has room for six blocks */
} LaneStepper;

/* F, its Jacobian and the matrix of Normal, for vectors in the layout of lane_series.py. */
typedef struct {
    const LaneTerm *term;
    LanePlan plan; /* in time, over one part */
    ptrdiff_t fields, groups, frequencies, negative, links, borders, count;
    const Link *link;
    const void *twists; /* NULL for a loop of one part */
    void *slopes; /* for each block of times, `slope_pitch` vectors apart */
    ptrdiff_t slope_pitch;
    const void *unscale, *squared_weights, *deflated;
    const double *border_unscale;
    const void *diagonal_terms; /* D is the first, plus each unknown of the border times its own */
    void *diagonal, *trial_diagonal, *columns; /* the columns include S⁻¹ */
    void *work, *lines, *samples, *states;
    double damping, scale; /* steps are about `scale` long */
} LaneNormal;

/* Joins a field or an operand to a slot. `half` picks one of two real functions there, or is -1. */
typedef struct {
    ptrdiff_t slot, source, half;
    const void *symbol;
} Tap;

/* `slots` counts the inputs of this pass and of those before. Feeds are in the order of their slots. */
typedef struct {
    ptrdiff_t slots, feeds, drains;
    const Tap *feed, *drain;
} MarchPass;

/* One state in single precision, as a sheet of `sheet` bundles for each field, `width` to a row. */
typedef struct {
    void (*pointwise)(int job, int pass, const Points *points);
    ptrdiff_t fields, size, sheet, width, slots, passes, stages, links, slope_pitch;
    int coupled;
    LaneStage stage[MAX_STAGES]; /* in place, with one start for each line */
    LanePlan last;
    const MarchPass *pass;
    const Link *link; /* from a packed state of `size` entries to the sheets */
    Points grid;
    const void *weights, *slopes;
    void *line, *sheets, *operands, *work;
} LaneMarch;

/* What lets PETSc call a product with no Python in between: four functions of its own. */
typedef struct {
    void (*product)(const void *normal, const double *x, double *y);
    const void *normal;
    int (*read)(void *vector, const double **data), (*unread)(void *vector, const double **data);
    int (*write)(void *vector, double **data), (*unwrite)(void *vector, double **data);
} Shell;

/* ETDRK4 for one state, and any tangent vectors at it. */
typedef struct Stepper {
    const Term *term;
    ptrdiff_t links;
    Operator weights;            /* six of them: see rpo/flow/integrator.py */
    const Link *link;            /* the ties that keep real fields real */
    number *work;                /* (6, field, mode) */
    const LaneStepper *tangents; /* NULL if there are none */
    void (*step_tangents)(const LaneStepper *tangents, const struct Stepper *state);
    ptrdiff_t slope_pitch; /* from the slopes of one stage to those of the next */
} Stepper;

void *make_plan(const ptrdiff_t *dims, int loops, number *in, number *out, int backward, int measure);
void destroy_plan(void *plan);
void add_term(const Term *term, int job, const number *in, number *out, ptrdiff_t pitch);
void sample(const Sampler *sampler, const number *coefficients);
void fill_parts(const Sampler *sampler, number *rows);
void subtract_spectrum(const Sampler *sampler, number *coefficients);
void jacobian_product(const Jacobian *jacobian, int transpose, const double *x, double *y);
void normal_product(const void *normal, const double *x, double *y);
void lane_normal_product(const void *normal, const double *x, double *y);
void lane_descent(const LaneNormal *normal, const double *residual, double *y);
void lane_linearise(const LaneNormal *normal, const double *point);
double lane_trial(const LaneNormal *normal, const double *step, double *point, double *residual);
double lane_model(const LaneNormal *normal, const double *step, double *residual);
void step_tangents(const LaneStepper *tangents, const Stepper *state);
void use_petsc(int (*get_context)(void *matrix, void *context));
int shell_product(void *matrix, void *x, void *y);
void advance(const Stepper *stepper, number *state, ptrdiff_t samples, ptrdiff_t stride, number *path);
void propagate(const double *matrices, double *path, ptrdiff_t count, ptrdiff_t size);
void march(const LaneMarch *march, number *state, ptrdiff_t first, ptrdiff_t cells, ptrdiff_t steps,
           const number *forcing, number *means);

/* PETSc's own, with its handles as plain pointers. */
int MatShellSetContext(void *matrix, void *context);
int MatShellGetContext(void *matrix, void *context);
int MatShellSetOperation(void *matrix, int operation, int (*function)(void *, void *, void *));
int VecGetArrayRead(void *vector, const double **data);
int VecRestoreArrayRead(void *vector, const double **data);
int VecGetArray(void *vector, double **data);
int VecRestoreArray(void *vector, double **data);

/* Generated for each equation. An ODE's two take its real coordinates, over their `units`. */
void pointwise(int job, int pass, const Points *points);
/* Its TANGENT and ADJOINT on lanes, with slopes for each lane. */
void pointwise_loop(int job, int pass, const Points *points);
/* Its TANGENT alone on lanes, with the slopes of one state. */
void pointwise_single(int job, int pass, const Points *points);
void pointwise_double(int job, int pass, const Points *points);
/* Its VALUES and SLOPES on lanes of floats. */
void pointwise_lanes(int job, int pass, const Points *points);
void ode_rates(const double *y, const double *units, const double *parameters, double *out);
void ode_jacobian(const double *y, const double *units, const double *parameters, double *out);
