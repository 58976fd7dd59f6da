/* The product of a LinearOperator with one packed state. */

/* y = A x, or Aᴴ x if `adjoint`; or if `adds`, y += that. `entries` are those of A, and `op` gives
 * their shape. */
INLINE void apply_linear(const LinearOperator *op, const number *entries, int adjoint,
                         const number *x, number *y, int adds) {
    const ptrdiff_t fields = op->coupled ? op->fields : 1, modes = op->fields * op->modes / fields;
    const double sign = adjoint ? -1 : 1;
    FOR(f, fields) FOR(g, fields) {
        const ptrdiff_t entry = adjoint ? g * fields + f : f * fields + g;
        const double *restrict a = (const double *)(entries + entry * modes);
        const double *restrict in = (const double *)(x + g * modes);
        double *restrict out = (double *)(y + f * modes);
        if (!adds && !g) FOR(m, modes) {
            out[2 * m] = a[2 * m] * in[2 * m] - sign * a[2 * m + 1] * in[2 * m + 1];
            out[2 * m + 1] = a[2 * m] * in[2 * m + 1] + sign * a[2 * m + 1] * in[2 * m];
        } else FOR(m, modes) {
            out[2 * m] += a[2 * m] * in[2 * m] - sign * a[2 * m + 1] * in[2 * m + 1];
            out[2 * m + 1] += a[2 * m] * in[2 * m + 1] + sign * a[2 * m + 1] * in[2 * m];
        }
    }
}
