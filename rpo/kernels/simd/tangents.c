/* The step of etdrk4.c for tangent vectors, LANES at a time, at the stages that a state has passed. */

enum Weight { FULL, HALF, STAGE, FIRST, MIDDLE, LAST };

/* y = (one weight) u + (another) v, or y += that. y is neither u nor v. */
INLINE void combine(const LaneStepper *s, int one, const bundle *u, int other, const bundle *v, bundle *y, int adds) {
    const ptrdiff_t fields = s->fields, modes = s->term->size / fields, each = 2 * fields * fields * modes;
    FOR(f, fields) FOR(g, fields) {
        const real *a = (const real *)s->weights + one * each + 2 * (f * fields + g) * modes, *b = a + (other - one) * each;
        FOR(m, modes) {
            const bundle sum = plus(turned(a[2 * m], a[2 * m + 1], u[g * modes + m]),
                                    turned(b[2 * m], b[2 * m + 1], v[g * modes + m]));
            y[f * modes + m] = adds || g ? plus(y[f * modes + m], sum) : sum;
        }
    }
}

void step_tangents(const LaneStepper *s, const Stepper *state) {
    const ptrdiff_t size = s->term->size;
    const double *slopes = state->term->grid.slopes;
    bundle *first = s->work, *stage = first + size, *next = stage + size, *n1 = next + size, *n2 = n1 + size, *n = n2 + size;
    FOR(block, s->blocks) {
        bundle *a = (bundle *)s->vectors + block * size;
        evaluate(s->term, TANGENT, slopes, a, n1);
        combine(s, HALF, a, STAGE, n1, first, 0);
        combine(s, FULL, a, FIRST, n1, next, 0);
        evaluate(s->term, TANGENT, slopes + state->slope_pitch, first, n2);
        combine(s, HALF, a, STAGE, n2, stage, 0);
        evaluate(s->term, TANGENT, slopes + 2 * state->slope_pitch, stage, n);
        FOR(k, size) n1[k] = minus(scaled(2, n[k]), n1[k]), n2[k] = plus(n2[k], n[k]);
        combine(s, HALF, first, STAGE, n1, stage, 0);
        evaluate(s->term, TANGENT, slopes + 3 * state->slope_pitch, stage, n);
        combine(s, MIDDLE, n2, LAST, n, next, 1);
        FOR(k, size) a[k] = s->adds ? plus(a[k], next[k]) : next[k];
        FOR(k, state->links) {
            const Link *tie = state->link + k;
            const bundle mean = scaled(0.5, plus(a[tie->target], linked(tie, a[tie->source], 0)));
            a[tie->source] = linked(tie, mean, 1);
            a[tie->target] = mean;
        }
    }
}
