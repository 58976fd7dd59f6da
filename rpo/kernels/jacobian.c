/* The transform in time, and products with the Jacobian and with its normal matrix. */

/* y = A x or Aᴴ x for one state, or y += that. `entries` are those of A for this state. */
INLINE void apply(const Operator *op, const number *entries, int adjoint, const number *x, number *y, int adds) {
    const ptrdiff_t fields = op->coupled ? op->fields : 1, modes = op->fields * op->modes / fields;
    const double sign = adjoint ? -1 : 1;
    FOR(f, fields) FOR(g, fields) {
        const double *restrict a = (const double *)(entries + (adjoint ? g * fields + f : f * fields + g) * modes);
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

/* y = A x or Aᴴ x, for an operator that has its own entries at each frequency. */
static void apply_to_loop(const Operator *op, ptrdiff_t frequencies, int adjoint, const double *x, double *y) {
    const ptrdiff_t width = op->fields * op->modes;
    const Operator flat = {1, frequencies * width, 0, op->entries};
    if (!op->coupled) apply(&flat, op->entries, adjoint, (const number *)x, (number *)y, 0);
    else FOR(n, frequencies)
        apply(op, op->entries + n * op->fields * width, adjoint, (const number *)x + n * width, (number *)y + n * width, 0);
}

/* Where frequency number n, counted from the most negative, lies in FFTW's order. */
INLINE ptrdiff_t wrapped(const Sampler *s, ptrdiff_t n) {
    return (n - s->frequencies / 2 + (n < s->frequencies / 2 ? s->times : 0)) * s->spectrum_pitch;
}

/* Sets the first part of `states`. */
void sample(const Sampler *s, const number *coefficients) {
    number *spectrum = spectrum_for(s->transform, s->from_spectrum);
    FOR(n, s->frequencies) memcpy(spectrum + wrapped(s, n), coefficients + n * s->width, s->width * sizeof(number));
    to_grid(s->transform, s->from_spectrum);
    if (s->exchange) s->exchange(0);
}

/* Gives the later parts of `states` or `rates` from the first, by the loop's closing element. */
void fill_parts(const Sampler *s, number *rows) {
    const ptrdiff_t part = s->rows * s->pitch;
    memset(rows + part, 0, (s->parts - 1) * part * sizeof(number));
    FOR(r, (s->parts - 1) * s->rows) FOR(k, s->links)
        rows[part + r * s->pitch + s->link[k].target] += linked(s->link + k, rows + r * s->pitch);
}

/* Subtracts the coefficients of the loop whose first part is in `rates`. */
void subtract_spectrum(const Sampler *s, number *coefficients) {
    fill_parts(s, s->rates);
    if (s->exchange) s->exchange(1);
    const number *spectrum = to_spectrum(s->transform, s->to_spectrum);
    const double scale = 1.0 / s->times;
    FOR(n, s->frequencies) {
        const double *restrict from = (const double *)(spectrum + wrapped(s, n));
        double *restrict to = (double *)(coefficients + n * s->width);
        FOR(k, 2 * s->width) to[k] -= scale * from[k];
    }
}

void jacobian_product(const Jacobian *jacobian, int transpose, const double *restrict x, double *restrict y) {
    const Jacobian J = *jacobian;
    const Sampler *s = J.sampler;
    const double *columns = transpose ? J.rows : J.columns, *rows = transpose ? J.columns : J.rows;
    double extras[J.borders + 1], sums[J.borders + 1];
    FOR(b, J.borders) extras[b] = J.owned_borders ? x[2 * J.size + b] : 0;
    if (J.total) J.total(extras, J.borders);
    apply_to_loop(&J.diagonal, s->frequencies, transpose, x, y);
    FOR(b, J.borders) {
        const double *restrict column = columns + 2 * b * J.size, *restrict row = rows + 2 * b * J.size;
        double sum = 0, weight = extras[b];
        _Pragma("omp simd reduction(+:sum)") FOR(k, 2 * J.size) {
            y[k] += weight * column[k];
            sum += row[k] * x[k];
        }
        sums[b] = sum;
    }
    if (J.total) J.total(sums, J.borders);
    FOR(b, J.owned_borders) {
        FOR(c, J.borders) sums[b] += J.corner[transpose ? c * J.borders + b : b * J.borders + c] * extras[c];
        y[2 * J.size + b] = sums[b];
    }
    sample(s, (const number *)x);
    memset(s->rates, 0, s->rows * s->pitch * sizeof(number));
    add_term(J.term, transpose ? ADJOINT : TANGENT, s->states, s->rates, s->pitch);
    if (J.pace) FOR(r, s->rows) {
        number *rates = s->rates + r * s->pitch;
        apply(&J.paced, J.paced.entries, transpose, s->states + r * s->pitch, rates, 1);
        FOR(k, J.paced.fields * J.paced.modes) rates[k] *= J.pace[r];
    }
    subtract_spectrum(s, (number *)y);
}

/* y = A x, where A is the operator on the coefficients if it couples them, and else `diagonal`. */
INLINE void weigh(const Jacobian *J, const Operator *op, const double *restrict diagonal, const double *restrict x,
                  double *restrict y) {
    if (op->coupled) apply_to_loop(op, J->sampler->frequencies, 0, x, y);
    for (ptrdiff_t k = op->coupled ? 2 * J->size : 0; k < 2 * J->size + J->owned_borders; k++) y[k] = diagonal[k] * x[k];
}

/* y = (S⁻¹ Jᵀ W² J S⁻¹ + damping - Z Zᵀ) x */
void normal_product(const void *normal, const double *restrict x, double *restrict y) {
    const Normal N = *(const Normal *)normal;
    const Jacobian *J = N.jacobian;
    const ptrdiff_t length = 2 * J->size + J->owned_borders;
    double *first = N.work, *second = N.work + length, sums[N.count + 1];
    weigh(J, &N.coupled_unscale, N.unscale, x, first);
    jacobian_product(J, 0, first, second);
    weigh(J, &N.coupled_weights, N.squared_weights, second, first);
    jacobian_product(J, 1, first, second);
    weigh(J, &N.coupled_unscale, N.unscale, second, y);
    FOR(k, length) y[k] += N.damping * x[k];
    FOR(z, N.count) {
        double sum = 0;
        _Pragma("omp simd reduction(+:sum)") FOR(k, length) sum += N.deflated[z * length + k] * x[k];
        sums[z] = sum;
    }
    if (J->total) J->total(sums, N.count);
    FOR(z, N.count) FOR(k, length) y[k] -= sums[z] * N.deflated[z * length + k];
}

static int (*context_of)(void *matrix, void *context);

void use_petsc(int (*get_context)(void *matrix, void *context)) { context_of = get_context; }

/* The product of a PETSc shell matrix whose context is a Shell. Returns PETSc's error code. */
int shell_product(void *matrix, void *x, void *y) {
    const Shell *shell;
    const double *in;
    double *out;
    int error;
    if ((error = context_of(matrix, &shell)) || (error = shell->read(x, &in)) || (error = shell->write(y, &out)))
        return error;
    shell->product(shell->normal, in, out);
    return (error = shell->unread(x, &in)) ? error : shell->unwrite(y, &out);
}
