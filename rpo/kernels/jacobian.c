/* The transform in time, and products with the Jacobian and with its normal matrix. */

/* y = A x or Aᴴ x, for an operator that has its own entries at each frequency. */
static void apply_to_loop(const LinearOperator *op, ptrdiff_t frequencies, int adjoint, const double *x, double *y) {
    const ptrdiff_t width = op->fields * op->modes;
    const LinearOperator flat = {1, frequencies * width, 0, op->entries};
    if (!op->coupled) apply_linear(&flat, op->entries, adjoint, (const number *)x, (number *)y, 0);
    else FOR(n, frequencies)
        apply_linear(op, op->entries + n * op->fields * width, adjoint, (const number *)x + n * width, (number *)y + n * width, 0);
}

/* Where frequency number n, counted from the most negative, lies in FFTW's order. */
INLINE ptrdiff_t wrapped(const TimeTransform *t, ptrdiff_t n) {
    return (n - t->frequencies / 2 + (n < t->frequencies / 2 ? t->times : 0)) * t->spectrum_pitch;
}

/* Sets the first part of `states`. */
void sample(const TimeTransform *t, const number *coefficients) {
    number *spectrum = spectrum_for(t->fft, t->from_spectrum);
    FOR(n, t->frequencies) memcpy(spectrum + wrapped(t, n), coefficients + n * t->width, t->width * sizeof(number));
    to_grid(t->fft, t->from_spectrum);
    if (t->transpose) t->transpose(0);
}

/* Gives the later parts of `states` or `rates` from the first, by the loop's closing element. */
void fill_parts(const TimeTransform *t, number *rows) {
    const ptrdiff_t part = t->rows * t->pitch;
    memset(rows + part, 0, (t->parts - 1) * part * sizeof(number));
    const ScatterEntry *entries = t->next_part.entries;
    FOR(r, (t->parts - 1) * t->rows) {
        number *from = rows + r * t->pitch, *to = from + part;
        if (t->distributed_next_part) t->distributed_next_part(from, to);
        else FOR(k, t->next_part.count) to[entries[k].target] += scattered(entries + k, from);
    }
}

/* Subtracts the coefficients of the loop whose first part is in `rates`. */
void subtract_spectrum(const TimeTransform *t, number *coefficients) {
    fill_parts(t, t->rates);
    if (t->transpose) t->transpose(1);
    const number *spectrum = to_spectrum(t->fft, t->to_spectrum);
    const double scale = 1.0 / t->times;
    FOR(n, t->frequencies) {
        const double *restrict from = (const double *)(spectrum + wrapped(t, n));
        double *restrict to = (double *)(coefficients + n * t->width);
        FOR(k, 2 * t->width) to[k] -= scale * from[k];
    }
}

void jacobian_product(const Jacobian *jacobian, int transpose, const double *restrict x, double *restrict y) {
    const Jacobian J = *jacobian;
    const TimeTransform *t = J.time_transform;
    const double *columns = transpose ? J.rows : J.columns, *rows = transpose ? J.columns : J.rows;
    double extras[J.borders + 1], sums[J.borders + 1];
    FOR(b, J.borders) extras[b] = J.owned_borders ? x[2 * J.size + b] : 0;
    if (J.sum_over_ranks) J.sum_over_ranks(extras, J.borders);
    apply_to_loop(&J.diagonal, t->frequencies, transpose, x, y);
    FOR(b, J.borders) {
        const double *restrict column = columns + 2 * b * J.size, *restrict row = rows + 2 * b * J.size;
        double sum = 0, weight = extras[b];
        _Pragma("omp simd reduction(+:sum)") FOR(k, 2 * J.size) {
            y[k] += weight * column[k];
            sum += row[k] * x[k];
        }
        sums[b] = sum;
    }
    if (J.sum_over_ranks) J.sum_over_ranks(sums, J.borders);
    FOR(b, J.owned_borders) {
        FOR(c, J.borders) sums[b] += J.corner[transpose ? c * J.borders + b : b * J.borders + c] * extras[c];
        y[2 * J.size + b] = sums[b];
    }
    sample(t, (const number *)x);
    memset(t->rates, 0, t->rows * t->pitch * sizeof(number));
    add_nonlinear(J.nonlinear, transpose ? ADJOINT : TANGENT, t->states, t->rates, t->pitch);
    if (J.dt_ds) FOR(r, t->rows) {
        number *rates = t->rates + r * t->pitch;
        apply_linear(&J.spatial, J.spatial.entries, transpose, t->states + r * t->pitch, rates, 1);
        FOR(k, J.spatial.fields * J.spatial.modes) rates[k] *= J.dt_ds[r];
    }
    subtract_spectrum(t, (number *)y);
}

/* y = A x, where A is the operator on the coefficients if it couples them, and else `diagonal`. */
INLINE void weigh(const Jacobian *J, const LinearOperator *op, const double *restrict diagonal, const double *restrict x,
                  double *restrict y) {
    if (op->coupled) apply_to_loop(op, J->time_transform->frequencies, 0, x, y);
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
    if (J->sum_over_ranks) J->sum_over_ranks(sums, N.count);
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
