/* One step of ETDRK4 (Cox and Matthews 2002) for du/dt = L u + N(u). This is the only statement of
 * its stages. It serves every precision and layout, since it sees a vector as an array of `real`
 * and leaves L and N to the caller.
 *
 *     a = HALF u + STAGE N(u)
 *     b = HALF u + STAGE N(a)
 *     c = HALF a + STAGE (2 N(b) - N(u))
 *     u ← FULL u + FIRST N(u) + MIDDLE (N(a) + N(b)) + LAST N(c)
 *
 * The six weights are functions of hL, which etdrk4_weights.py computes. In single
 * precision FULL is exp(hL) - 1 and u is added afterwards, because the rounding error of exp(hL)
 * would be the same in every step and so would accumulate. */

enum Weight { FULL, HALF, STAGE, FIRST, MIDDLE, LAST };

/* out = N(u), at the stage 0, 1, 2 or 3. */
typedef void Evaluate(const void *context, int stage, const void *u, void *out);

/* y = (weight p) u + (weight q) v, or if `adds` y += that. y is neither u nor v. */
typedef void Combine(const void *context, int p, const void *u, int q, const void *v, void *y,
                     int adds);

/* u has `size` real numbers, and `work` six times as many. Since this function is always inlined,
 * the compiler turns the calls of `evaluate` and `combine` into direct ones. */
INLINE void etdrk4_step(const void *context, Evaluate *evaluate, Combine *combine, ptrdiff_t size,
                        real *u, real *work) {
    real *a = work, *b = a + size, *next = b + size;
    real *at_u = next + size, *at_a = at_u + size, *at_b = at_a + size;
    real *c = b, *at_c = at_b; /* these reuse vectors that are no longer needed */

    evaluate(context, 0, u, at_u);
    combine(context, HALF, u, STAGE, at_u, a, 0);
    combine(context, FULL, u, FIRST, at_u, next, 0);
    evaluate(context, 1, a, at_a);
    combine(context, HALF, u, STAGE, at_a, b, 0);
    evaluate(context, 2, b, at_b);
    FOR_INDEPENDENT(k, size) {
        at_u[k] = 2 * at_b[k] - at_u[k];
        at_a[k] += at_b[k];
    }
    combine(context, HALF, a, STAGE, at_u, c, 0);
    evaluate(context, 3, c, at_c);
    combine(context, MIDDLE, at_a, LAST, at_c, next, 1);
    if (sizeof(real) == sizeof(float)) FOR_INDEPENDENT(k, size) u[k] += next[k];
    else memcpy(u, next, size * sizeof(real));
}
