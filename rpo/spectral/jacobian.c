/* One pass over the bordered Jacobian [D - N'(β), columns; rows, 0], or over its transpose. */

typedef struct {
    const Term *term;
    ptrdiff_t size, borders; /* local complex coefficients, and extra unknowns */
    const number *diagonal;
    const number *mixing;    /* the part of D that couples the fields, or NULL */
    const double *columns, *rows; /* (borders, 2 size) each */
} Jacobian;

/* y = (D - N') x + Σ extras_j columns_j, and sums_j = this rank's part of rows_j · x */
void jacobian_product(const Jacobian *jacobian, int transpose, const number *restrict x,
                      const double *extras, number *restrict y, double *sums) {
    const Jacobian J = *jacobian;
    const double *columns = transpose ? J.rows : J.columns, *rows = transpose ? J.columns : J.rows;
    const double *restrict in = (const double *)x, *restrict d = (const double *)J.diagonal;
    double *restrict out = (double *)y, sign = transpose ? -1 : 1;
    FOR(k, J.size) {
        out[2 * k] = d[2 * k] * in[2 * k] - sign * d[2 * k + 1] * in[2 * k + 1];
        out[2 * k + 1] = d[2 * k] * in[2 * k + 1] + sign * d[2 * k + 1] * in[2 * k];
    }
    FOR(b, J.borders) {
        const double *restrict column = columns + 2 * b * J.size, *restrict row = rows + 2 * b * J.size;
        double sum = 0, weight = extras[b];
        _Pragma("omp simd reduction(+:sum)") FOR(k, 2 * J.size) {
            out[k] += weight * column[k];
            sum += row[k] * in[k];
        }
        sums[b] = sum;
    }
    ptrdiff_t modes = J.term->transform->modes;
    if (J.mixing) FOR(r, J.term->transform->rows) FOR(f, FIELDS) FOR(g, FIELDS) {
        number entry = transpose ? conj(J.mixing[g * FIELDS + f]) : J.mixing[f * FIELDS + g];
        FOR(m, modes) y[(r * FIELDS + f) * modes + m] += entry * x[(r * FIELDS + g) * modes + m];
    }
    (transpose ? add_adjoint : add_tangent)(J.term, x, y, -1);
}
