/* The derivative of one step of ETDRK4, applied to LANES tangent vectors at once. It is the same
 * step for dv/dt = L v + N' v, with N' taken at the four stages that the state has just passed. */

typedef struct {
    const SimdTangents *tangents;
    const Etdrk4 *method;
} TangentStep;

static inline void evaluate_tangents(const void *context, int stage, const void *v, void *out) {
    const TangentStep *step = context;
    const double *partials = step->method->nonlinear->grid.partials;
    partials += stage * step->method->partials_pitch;
    simd_nonlinear(step->tangents->nonlinear, TANGENT, partials, v, out);
}

/* All lanes have the same weights, which are complex numbers (weight, row, column, mode). */
INLINE void combine_tangents(const void *context, int p, const void *u, int q, const void *v,
                             void *y, int adds) {
    const SimdTangents *t = ((const TangentStep *)context)->tangents;
    const ptrdiff_t n = t->block_size, modes = t->nonlinear->size / n, pitch = 2 * n * n * modes;
    FOR(f, n) FOR(g, n) {
        const real *entries = (const real *)t->weights + 2 * (f * n + g) * modes;
        const real *a = entries + p * pitch, *b = entries + q * pitch;
        const vcomplex *first = (const vcomplex *)u + g * modes;
        const vcomplex *second = (const vcomplex *)v + g * modes;
        vcomplex *out = (vcomplex *)y + f * modes;
        FOR(m, modes) {
            const vcomplex sum =
                vadd(vscale_complex(a + 2 * m, first[m]), vscale_complex(b + 2 * m, second[m]));
            out[m] = adds || g ? vadd(out[m], sum) : sum;
        }
    }
}

/* As `make_real` in ../etdrk4.c. */
INLINE void make_real(Scatter conjugate_pairs, vcomplex *v) {
    FOR(k, conjugate_pairs.count) {
        const ScatterEntry *entry = conjugate_pairs.entries + k;
        const vcomplex image = scattered(entry, v[entry->source], 0);
        const vcomplex mean = vscale(0.5, vadd(v[entry->target], image));
        v[entry->source] = scattered(entry, mean, 1);
        v[entry->target] = mean;
    }
}

void step_simd_tangents(const void *tangents, const Etdrk4 *method) {
    const SimdTangents *t = tangents;
    const TangentStep step = {t, method};
    const ptrdiff_t size = t->nonlinear->size;
    FOR(batch, t->batches) {
        vcomplex *v = (vcomplex *)t->vectors + batch * size;
        etdrk4_step(&step, evaluate_tangents, combine_tangents, 2 * LANES * size, (real *)v,
                    t->work);
        make_real(method->conjugate_pairs, v);
    }
}
