/* The structures and functions that C and Python share. cffi reads this file too, so it has no
 * preprocessor lines.
 *
 * States are packed arrays (field, mode): see rpo/domains/discretisation.py. A row is one state of
 * a batch, and a pitch is the distance from one row to the next. */

typedef double _Complex number;

enum { MAX_STAGES = 5, MAX_FFT_PASSES = 16, VECTOR_BYTES = 32 };

/* ---- The pointwise code that is generated for each equation (codegen/pointwise.py) ---- */

/* What to compute from the input v. */
enum Job {
    VALUES,   /* N(v) */
    PARTIALS, /* N(v), and its pointwise partial derivatives, which are stored */
    TANGENT,  /* N' v, from the stored partials */
    ADJOINT,  /* N'ᵀ v, likewise */
    PROFILES  /* the table of those functions in N that depend on the coordinates alone */
};

/* The arrays on `count` grid points. `inputs` and `outputs` are rows of slots. A slot is one complex
 * function or two real ones, which then share an FFT. Strides count real numbers or SIMD vectors. */
typedef struct {
    ptrdiff_t count, slot_stride, partial_stride, profile_stride;
    double *inputs, *outputs, *partials, *profiles;
    const double *parameters;
} Grid;

typedef void (*Pointwise)(int job, int pass, const Grid *grid);
void pointwise(int job, int pass, const Grid *grid);

/* An ODE's right-hand side and Jacobian matrix. `y` holds its real variables over their `units`. */
void ode_rates(const double *y, const double *units, const double *parameters, double *out);
void ode_jacobian(const double *y, const double *units, const double *parameters, double *out);

/* ---- Sparse maps from packed states to spectra (scatter.py, scatter_plan.py) ---- */

/* A real 2×2 block of a sparse matrix. For x + iy = from[source], to[target] gains
 * (diagonal[0] x + off_diagonal[0] y) + i (off_diagonal[1] x + diagonal[1] y). */
typedef struct {
    ptrdiff_t target, source;
    double diagonal[2], off_diagonal[2];
    float as_float[4]; /* the same four numbers, for the kernels in single precision */
} ScatterEntry;

typedef struct {
    ptrdiff_t count;
    const ScatterEntry *entries;
    int from_operands; /* whether the sources lie among the operands, and not in the state */
} Scatter;

/* The spectrum of a slot is the sum of these scatters. The first one reaches every mode. */
typedef struct {
    ptrdiff_t count;
    const Scatter *scatters;
    ptrdiff_t index; /* in `ScatterPlan.slots` */
} Slot;

/* One pass from modes to the grid and back. The argument of a nonlocal operator is its operand. If
 * that is nonlinear, one pass finds its modes and a later pass reads them. */
typedef struct {
    ptrdiff_t first_input, input_count, output_count;
    const Slot *inputs, *outputs;
} Pass;

/* ---- Double precision, with FFTW ---- */

/* A zero-padded Fourier transform, with one stage for each axis. */
typedef struct {
    ptrdiff_t stages;
    void *backward[MAX_STAGES], *forward[MAX_STAGES]; /* FFTW's plans */
    number *padded[MAX_STAGES]; /* the input of each backward stage; its zeros are never written */
    number *scratch[2];
    double points, *tally; /* the lengths of all its lines, which each use adds to the tally */
} Transform;

void *make_plan(const ptrdiff_t *dims, int loops, number *in, number *out, int backward,
                int measure);
void destroy_plan(void *plan);

/* A number for each coefficient (field, mode), or if `coupled` a matrix (field, field, mode). */
typedef struct {
    ptrdiff_t fields, modes;
    int coupled;
    const number *entries;
} LinearOperator;

/* N on `rows` states, which are transformed `block` at a time. One rank moves between modes and
 * grid by the scatters and `transform`. Several ranks call `distributed_transform` instead, which
 * sets the `values` of one slot from a state, or if `to_modes` adds their modes to it. */
typedef struct {
    Pointwise pointwise;
    const Transform *transform;
    void (*distributed_transform)(int to_modes, ptrdiff_t slot, number *state, number *values);
    ptrdiff_t rows, block, points, spectrum_pitch, operand_pitch, pass_count;
    const Pass *passes;
    int shares_partials; /* whether the partials of one state serve every row */
    int has_profiles;
    Grid grid;
    number *operands;
} NonlinearOperator;

void add_nonlinear(const NonlinearOperator *op, int job, const number *in, number *out,
                   ptrdiff_t pitch);

/* ETDRK4 for one state, and for any tangent vectors at it. */
typedef struct Etdrk4 {
    const NonlinearOperator *nonlinear;
    LinearOperator weights;  /* six of them: see etdrk4_step.c */
    Scatter conjugate_pairs; /* c(k) = ±conj(c(-k)) in real fields */
    void (*distributed_make_real)(number *state); /* replaces those on several ranks */
    number *work;             /* (6, field, mode) */
    const void *tangents;     /* SimdTangents, ScalarTangents, or NULL if there are none */
    void (*step_tangents)(const void *tangents, const struct Etdrk4 *method);
    ptrdiff_t partials_pitch; /* from the partials of one stage to those of the next */
} Etdrk4;

/* Tangent vectors (count, field, mode) that are stepped one after another. */
typedef struct {
    ptrdiff_t count;
    number *vectors;
} ScalarTangents;

void etdrk4_advance(const Etdrk4 *method, number *state, ptrdiff_t intervals, ptrdiff_t steps,
                    number *path);
void step_scalar_tangents(const void *tangents, const Etdrk4 *method);

void propagate(const double *matrices, double *path, ptrdiff_t count, ptrdiff_t size);

/* ---- The SIMD kernels (simd/). Untyped arrays hold the types of simd/vectors.c ---- */

/* An FFT of one line. Each pass has a radix, and leaves transforms of the length `remaining`. */
typedef struct {
    ptrdiff_t size, passes, radices[MAX_FFT_PASSES], remaining[MAX_FFT_PASSES];
    const void *roots; /* exp(2πik/size) */
    void *work;        /* two lines */
    double *tally;     /* as in Transform */
} SimdFft;

/* The FFTs along one axis. `strides` and `starts` come in pairs: for the spectrum, and the values. */
typedef struct {
    SimdFft fft;
    ptrdiff_t lines, strides[2];
    const ptrdiff_t *starts;
} SimdStage;

/* N on one state of `size` entries in each lane. See NonlinearOperator and Transform. */
typedef struct {
    Pointwise pointwise_values, pointwise_linear; /* for VALUES and PARTIALS; for the other jobs */
    ptrdiff_t size, operand_size, stage_count, pass_count;
    SimdStage stages[MAX_STAGES];
    const Pass *passes;
    Grid grid;
    void *padded[MAX_STAGES], *scratch[2], *operands;
} SimdNonlinear;

/* Tangent vectors, one in each lane of `batches` states. */
typedef struct {
    const SimdNonlinear *nonlinear;
    ptrdiff_t batches, block_size; /* each weight has a matrix of this size for each mode */
    const void *weights;
    void *vectors, *work; /* `work` has room for six batches */
} SimdTangents;

void step_simd_tangents(const void *tangents, const Etdrk4 *method);

/* F = D β - N(β), its Jacobian J, and the normal matrix S⁻¹ Jᵀ W² J S⁻¹ + damping - Z Zᵀ, for
 * vectors in the layout of simd/series.py. Each rank holds some series, and evaluates N on some
 * batches of times. The border of a vector is on the first rank. */
typedef struct {
    const SimdNonlinear *nonlinear;
    SimdFft fft; /* in time, over one part of the loop */
    ptrdiff_t block_size, groups, frequencies, negative_frequencies, borders, owned_borders;
    ptrdiff_t own_batches, all_groups; /* the batches of this rank, and the groups of all ranks */
    void *by_series, *by_time;         /* samples (batch, series) and (own batch, rank, series) */
    void (*transpose)(int back);       /* between those two. On one rank they are the same array, */
    void (*sum_over_ranks)(double *sums, ptrdiff_t count); /* and both functions are NULL */
    Scatter to_state;     /* from the values of the series at one time to a packed state */
    const void *twiddles; /* NULL for a loop of one part */
    void *partials;       /* for each own batch, `partials_pitch` vectors apart */
    ptrdiff_t partials_pitch;
    const void *unscale, *squared_weights; /* S⁻¹ and W² */
    const double *border_unscale;
    const void *diagonal_terms; /* D = the first + Σ (an unknown of the border) (its own term) */
    void *diagonal, *trial_diagonal, *columns; /* the columns of the border include S⁻¹ */
    const void *deflated;                      /* the `count` columns of Z */
    ptrdiff_t count;
    void *work, *lines, *states;
    double damping, scale; /* a vector is divided by `scale` to fit the range of a float */
} SimdNormal;

void simd_linearise(const SimdNormal *normal, const double *point);
double simd_trial(const SimdNormal *normal, const double *step, double *point, double *residual);
double simd_model(const SimdNormal *normal, const double *step, double *residual);
void simd_descent(const SimdNormal *normal, const double *residual, double *y);
void simd_normal_product(const void *normal, const double *x, double *y);

/* A Fourier multiplier between a field or an operand and a slot. `half` picks the real (0) or the
 * imaginary part (1) of the slot, or is -1 for all of it. */
typedef struct {
    ptrdiff_t slot, source, half;
    const void *symbol;
} Multiplier;

/* A Pass on whole spectra. `slots` counts the input slots of this pass and of those before it.
 * The inputs are in the order of their slots. */
typedef struct {
    ptrdiff_t slots, input_count, output_count;
    const Multiplier *inputs, *outputs;
} MultiplierPass;

/* dv/dt = L v + N' v + r for one state in single precision. The whole spectrum of each function is
 * a plane of `plane` vectors, `width` to a row. */
typedef struct {
    Pointwise pointwise;
    ptrdiff_t fields, size, plane, width, slots, pass_count, stage_count, partials_pitch;
    int coupled;
    SimdStage stages[MAX_STAGES]; /* all axes but the last: in place, with one start for a line */
    SimdFft last_axis;
    const MultiplierPass *passes;
    Scatter to_planes; /* from a packed state of `size` entries; its targets count lanes */
    Grid grid;
    const void *weights, *partials;
    void *line, *planes, *operands, *work;
} LinearisedStepper;

void advance_linearised(const LinearisedStepper *stepper, number *state, ptrdiff_t first,
                        ptrdiff_t last, ptrdiff_t steps, const number *forcing, number *means);
