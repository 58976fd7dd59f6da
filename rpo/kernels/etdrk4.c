/* The exponential Runge-Kutta method ETDRK4 of Cox and Matthews (2002). */

enum Weight { FULL, HALF, STAGE, FIRST, MIDDLE, LAST };

/* out = N(a). With tangents, the slopes of each of the four stages are kept for them. */
static void nonlinear_rates(const Stepper *s, ptrdiff_t size, int stage, const number *a, number *out) {
    Term term = *s->term;
    term.grid.slopes += stage * s->slope_pitch;
    memset(out, 0, size * sizeof(number));
    add_term(&term, s->tangents ? SLOPES : VALUES, a, out, size);
}

/* y = (one weight) u + (another) v, or y += that. */
INLINE void combine(const Stepper *s, int one, const number *u, int other, const number *v, number *y, int adds) {
    const Operator *op = &s->weights;
    const ptrdiff_t size = op->fields * op->modes, each = op->coupled ? op->fields * size : size;
    const number *restrict a = op->entries + one * each, *restrict b = op->entries + other * each;
    if (op->coupled) {
        apply(op, a, 0, u, y, adds);
        apply(op, b, 0, v, y, 1);
    } else _Pragma("GCC ivdep") FOR(k, size) {
        const number sum = a[k] * u[k] + b[k] * v[k];
        y[k] = adds ? y[k] + sum : sum;
    }
}

/* Round-off would otherwise let the imaginary part of a real field grow with the linear part. */
static void keep_real(const Stepper *s, number *state) {
    FOR(k, s->links) {
        const Link *tie = s->link + k;
        const number mean = (state[tie->target] + linked(tie, state)) / 2;
        state[tie->source] = tie->straight[0] * conj(mean);
        state[tie->target] = mean;
    }
}

/* Takes samples * stride steps in place, and copies `a` to `path` (if any) after each stride. */
void advance(const Stepper *s, number *a, ptrdiff_t samples, ptrdiff_t stride, number *path) {
    const ptrdiff_t size = s->weights.fields * s->weights.modes;
    number *first = s->work, *stage = first + size, *next = stage + size, *n1 = next + size, *n2 = n1 + size, *n = n2 + size;
    FOR(sample, samples) {
        FOR(step, stride) {
            nonlinear_rates(s, size, 0, a, n1);
            combine(s, HALF, a, STAGE, n1, first, 0);
            combine(s, FULL, a, FIRST, n1, next, 0);
            nonlinear_rates(s, size, 1, first, n2);
            combine(s, HALF, a, STAGE, n2, stage, 0);
            nonlinear_rates(s, size, 2, stage, n);
            FOR(k, size) n1[k] = 2 * n[k] - n1[k], n2[k] += n[k];
            combine(s, HALF, first, STAGE, n1, stage, 0);
            nonlinear_rates(s, size, 3, stage, n);
            combine(s, MIDDLE, n2, LAST, n, next, 1);
            memcpy(a, next, size * sizeof(number));
            keep_real(s, a);
            if (s->tangents) s->step_tangents(s->tangents, s);
        }
        if (path) memcpy(path + sample * size, a, size * sizeof(number));
    }
}
