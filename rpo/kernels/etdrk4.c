/* ETDRK4 in double precision, on any number of ranks: etdrk4_step.c for packed states. */

/* The context of a step. `job` is VALUES or PARTIALS for a state, and TANGENT for a tangent. */
typedef struct {
    const Etdrk4 *method;
    ptrdiff_t size;
    int job;
} Step;

/* Each stage has its own partials, so that the tangents can follow once the state has stepped. */
static inline void evaluate_stage(const void *context, int stage, const void *u, void *out) {
    const Step *step = context;
    NonlinearOperator op = *step->method->nonlinear;
    op.grid.partials += stage * step->method->partials_pitch;
    memset(out, 0, step->size * sizeof(number));
    add_nonlinear(&op, step->job, u, out, step->size);
}

INLINE void combine_states(const void *context, int p, const void *u, int q, const void *v, void *y,
                           int adds) {
    const Step *step = context;
    const LinearOperator *op = &step->method->weights;
    const ptrdiff_t size = step->size, pitch = op->coupled ? op->fields * size : size;
    const number *restrict a = op->entries + p * pitch, *restrict b = op->entries + q * pitch;
    const number *first = u, *second = v;
    number *out = y;
    if (op->coupled) {
        apply_linear(op, a, 0, first, out, adds);
        apply_linear(op, b, 0, second, out, 1);
    } else FOR_INDEPENDENT(k, size) {
        const number sum = a[k] * first[k] + b[k] * second[k];
        out[k] = adds ? out[k] + sum : sum;
    }
}

/* Restores c(k) = ±conj(c(-k)) in real fields. Their imaginary parts are round-off, which N does
 * not see, and so an unstable L would make them grow without bound. */
INLINE void make_real(const Etdrk4 *method, number *state) {
    if (method->distributed_make_real) method->distributed_make_real(state);
    FOR(k, method->conjugate_pairs.count) {
        const ScatterEntry *entry = method->conjugate_pairs.entries + k;
        const number mean = (state[entry->target] + scattered(entry, state)) / 2;
        state[entry->source] = entry->diagonal[0] * conj(mean);
        state[entry->target] = mean;
    }
}

INLINE void step_vector(const Etdrk4 *method, int job, number *u) {
    const Step step = {method, method->weights.fields * method->weights.modes, job};
    etdrk4_step(&step, evaluate_stage, combine_states, 2 * step.size, (real *)u,
                (real *)method->work);
    make_real(method, u);
}

void step_scalar_tangents(const void *tangents, const Etdrk4 *method) {
    const ScalarTangents *t = tangents;
    const ptrdiff_t size = method->weights.fields * method->weights.modes;
    FOR(k, t->count) step_vector(method, TANGENT, t->vectors + k * size);
}

/* Advances the state and any tangents in place, by `intervals` of so many `steps`. Unless `path` is
 * NULL, its rows get the state after each interval. */
void etdrk4_advance(const Etdrk4 *method, number *state, ptrdiff_t intervals, ptrdiff_t steps,
                    number *path) {
    const ptrdiff_t size = method->weights.fields * method->weights.modes;
    FOR(interval, intervals) {
        FOR(step, steps) {
            step_vector(method, method->tangents ? PARTIALS : VALUES, state);
            if (method->tangents) method->step_tangents(method->tangents, method);
        }
        if (path) memcpy(path + interval * size, state, size * sizeof(number));
    }
}
