/* What Levenberg-Marquardt needs of F = D β - N(β), in single precision. S scales the unknowns and
 * W weights the residual. series.py explains the layout of a vector.
 *
 * During the transform in time the lanes hold eight series. A transpose then puts eight time samples
 * in the lanes, for the transforms in space. Several ranks divide the series in the first step, and
 * the batches of eight times in the second. */

/* y = A x or Aᴴ x, where A has a matrix of `block_size` rows for each coefficient. */
INLINE void apply(const SimdNormal *n, const vcomplex *entries, int adjoint, const vcomplex *x,
                  vcomplex *y) {
    const ptrdiff_t rows = n->block_size, count = n->groups / rows * n->frequencies;
    const real sign = adjoint ? -1 : 1;
    FOR(f, rows) FOR(g, rows) {
        const vcomplex *a = entries + (adjoint ? g * rows + f : f * rows + g) * count;
        const vcomplex *in = x + g * count;
        vcomplex *out = y + f * count;
        if (g) FOR(k, count) out[k] = vadd(out[k], vmul(a[k], in[k], sign));
        else FOR(k, count) out[k] = vmul(a[k], in[k], sign);
    }
}

/* y -= N(x), N' x or N'ᵀ x, on the coefficients of a loop. */
static void subtract_nonlinear(const SimdNormal *n, int job, const vcomplex *x, vcomplex *y) {
    const ptrdiff_t times = n->fft.size, batches = (times + LANES - 1) / LANES;
    const ptrdiff_t width = n->groups * LANES, size = n->nonlinear->size;
    const ptrdiff_t count = n->frequencies, negative = n->negative_frequencies;
    vcomplex *padded = n->lines, *line = padded + batches * LANES;
    vcomplex *spectrum = line + batches * LANES;
    vcomplex *samples = n->by_series, *states = n->states, *rates = states + size;
    const vcomplex *twiddles = n->twiddles;

    /* From frequencies to times. */
    FOR(group, n->groups) {
        FOR(m, negative) padded[times - negative + m] = x[group * count + m];
        FOR(m, count - negative) padded[m] = x[group * count + negative + m];
        simd_fft(&n->fft, 0, padded, 1, line, 1);
        if (twiddles) FOR(j, times) line[j] = vmul(twiddles[group * times + j], line[j], 1);
        FOR(batch, batches)
            transpose_complex(line + batch * LANES, 1, samples + batch * width + group * LANES, 1);
    }
    /* The nonlinear term at each batch of times. */
    if (n->transpose) n->transpose(0);
    FOR(batch, n->own_batches) {
        vcomplex *series = (vcomplex *)n->by_time + batch * n->all_groups * LANES;
        const vreal *partials = (const vreal *)n->partials + batch * n->partials_pitch;
        memset(states, 0, size * sizeof(vcomplex));
        scatter(n->to_state, series, states, 1);
        simd_nonlinear(n->nonlinear, job, partials, states, rates);
        memset(series, 0, n->all_groups * LANES * sizeof(vcomplex));
        gather(n->to_state, 1.0 / times, rates, series);
    }
    if (n->transpose) n->transpose(1);
    /* From times to frequencies. */
    FOR(group, n->groups) {
        FOR(batch, batches)
            transpose_complex(samples + batch * width + group * LANES, 1, line + batch * LANES, 1);
        if (twiddles) FOR(j, times) line[j] = vmul(twiddles[group * times + j], line[j], -1);
        simd_fft(&n->fft, 1, line, 1, spectrum, 1);
        vcomplex *out = y + group * count;
        FOR(m, negative) out[m] = vsub(out[m], spectrum[times - negative + m]);
        FOR(m, count - negative) out[negative + m] = vsub(out[negative + m], spectrum[m]);
    }
}

/* Four work vectors, each padded to `pitch` elements. The first `count` elements of a vector hold
 * the coefficients, which are `inner` real numbers. With this rank's border there are `length`. */
typedef struct {
    ptrdiff_t count, inner, length, pitch;
    vcomplex *in, *out, *first, *second;
} Work;

INLINE real *border_of(vcomplex *vector, Work w) { return (real *)(vector + w.count); }

INLINE vcomplex *column(const SimdNormal *n, ptrdiff_t b, Work w) {
    return (vcomplex *)n->columns + b * w.count;
}

/* The work vectors, with in = x / scale. Every rank gets the border of `in`. */
INLINE Work work_on(const SimdNormal *n, const double *restrict x, double scale) {
    const ptrdiff_t count = n->groups * n->frequencies, inner = 2 * LANES * count;
    const ptrdiff_t pitch = count + (n->borders + 2 * LANES - 1) / (2 * LANES);
    vcomplex *in = n->work;
    const double shrink = 1 / scale;
    double border[n->borders + 1];
    FOR(b, n->borders) border[b] = n->owned_borders ? x[inner + b] : 0;
    if (n->sum_over_ranks) n->sum_over_ranks(border, n->borders);
    FOR(k, inner) ((real *)in)[k] = shrink * x[k];
    FOR(b, n->borders) ((real *)in)[inner + b] = shrink * border[b];
    const ptrdiff_t length = inner + n->owned_borders;
    return (Work){count, inner, length, pitch, in, in + pitch, in + 2 * pitch, in + 3 * pitch};
}

/* second = J S⁻¹ in */
static void apply_jacobian(const SimdNormal *n, Work w) {
    apply(n, n->unscale, 0, w.in, w.first);
    apply(n, n->diagonal, 0, w.first, w.second);
    FOR(b, n->borders) axpy(border_of(w.in, w)[b], column(n, b, w), w.second, w.count);
    subtract_nonlinear(n, TANGENT, w.first, w.second);
}

/* out = S⁻¹ Jᵀ W² r. W is zero on the border, so the rows of J there play no part. */
static void apply_transpose(const SimdNormal *n, const vcomplex *r, Work w) {
    apply(n, n->squared_weights, 0, r, w.first);
    apply(n, n->diagonal, 1, w.first, w.second);
    subtract_nonlinear(n, ADJOINT, w.first, w.second);
    apply(n, n->unscale, 0, w.second, w.out);
    double sums[n->borders + 1];
    FOR(b, n->borders) sums[b] = dot(column(n, b, w), w.first, w.count);
    if (n->sum_over_ranks) n->sum_over_ranks(sums, n->borders);
    FOR(b, n->borders) border_of(w.out, w)[b] = sums[b];
}

/* second = F at the point `in`, whose D is left in `diagonal`. */
static void evaluate_residual(const SimdNormal *n, int job, vcomplex *diagonal, Work w) {
    const ptrdiff_t size = n->block_size * w.count;
    const vcomplex *terms = n->diagonal_terms;
    memcpy(diagonal, terms, size * sizeof(vcomplex));
    FOR(b, n->borders) axpy(border_of(w.in, w)[b], terms + (1 + b) * size, diagonal, size);
    apply(n, diagonal, 0, w.in, w.second);
    subtract_nonlinear(n, job, w.in, w.second);
}

/* ‖W second‖², summed in double precision since the squares may be beyond a float's range. */
static double cost(const SimdNormal *n, Work w) {
    double sum = 0;
    apply(n, n->squared_weights, 0, w.second, w.first);
    _Pragma("omp simd reduction(+:sum)") FOR(k, w.inner)
        sum += (double)((real *)w.first)[k] * ((real *)w.second)[k];
    if (n->sum_over_ranks) n->sum_over_ranks(&sum, 1);
    return sum;
}

/* Makes J the Jacobian at `point`. */
void simd_linearise(const SimdNormal *n, const double *point) {
    const Work w = work_on(n, point, 1);
    const vcomplex *terms = n->diagonal_terms;
    evaluate_residual(n, PARTIALS, n->diagonal, w);
    FOR(b, n->borders) {
        vcomplex *own = column(n, b, w);
        apply(n, terms + (1 + b) * n->block_size * w.count, 0, w.in, own);
        FOR(k, w.count) own[k] = vscale(n->border_unscale[b], own[k]);
    }
}

/* Moves the point by S⁻¹ step, and sets the coefficients of F there. Returns ‖W F‖². */
double simd_trial(const SimdNormal *n, const double *step, double *restrict point,
                  double *restrict residual) {
    const Work w = work_on(n, step, 1);
    const ptrdiff_t inner = w.inner;
    apply(n, n->unscale, 0, w.in, w.first);
    FOR(k, inner) point[k] += ((real *)w.first)[k];
    FOR(b, n->owned_borders) point[inner + b] += n->border_unscale[b] * step[inner + b];
    evaluate_residual(n, VALUES, n->trial_diagonal, work_on(n, point, 1));
    FOR(k, inner) residual[k] = ((real *)w.second)[k];
    return cost(n, w);
}

/* The linear model: residual += J S⁻¹ step. Returns ‖W residual‖². */
double simd_model(const SimdNormal *n, const double *step, double *restrict residual) {
    const Work w = work_on(n, step, 1);
    apply_jacobian(n, w);
    FOR(k, w.inner) {
        residual[k] += ((real *)w.second)[k];
        ((real *)w.second)[k] = residual[k];
    }
    return cost(n, w);
}

/* The direction of steepest descent: y = -S⁻¹ Jᵀ W² r. */
void simd_descent(const SimdNormal *n, const double *restrict r, double *restrict y) {
    const Work w = work_on(n, r, 1);
    apply_transpose(n, w.in, w);
    FOR(k, w.length) y[k] = -((real *)w.out)[k];
}

/* y = (S⁻¹ Jᵀ W² J S⁻¹ + damping - Z Zᵀ) x */
void simd_normal_product(const void *normal, const double *restrict x, double *restrict y) {
    const SimdNormal *n = normal;
    const double scale = n->scale, damping = n->damping;
    const Work w = work_on(n, x, scale);
    apply_jacobian(n, w);
    apply_transpose(n, w.second, w);
    const vcomplex *z = n->deflated;
    double sums[n->count + 1];
    FOR(j, n->count) sums[j] = dot(z + j * w.pitch, w.in, w.pitch);
    if (n->sum_over_ranks) n->sum_over_ranks(sums, n->count);
    FOR(j, n->count) axpy(-sums[j], z + j * w.pitch, w.out, w.pitch);
    FOR(k, w.length) y[k] = scale * ((real *)w.out)[k] + damping * x[k];
}
