/* What Levenberg-Marquardt needs of a loop, in single precision. lane_series.py explains the
 * layout. In time the lanes hold eight series, and in space they hold eight times. */

/* y = A x or Aᴴ x, where A has a matrix of `fields` rows for each coefficient. */
INLINE void apply(const LaneNormal *n, const bundle *entries, int adjoint, const bundle *x, bundle *y) {
    const ptrdiff_t fields = n->fields, each = n->groups / fields * n->frequencies;
    FOR(f, fields) FOR(g, fields) {
        const bundle *a = entries + (adjoint ? g * fields + f : f * fields + g) * each, *in = x + g * each;
        bundle *out = y + f * each;
        if (g) FOR(k, each) out[k] = plus(out[k], product(a[k], in[k], adjoint ? -1 : 1));
        else FOR(k, each) out[k] = product(a[k], in[k], adjoint ? -1 : 1);
    }
}

/* y -= N(x), N' x or N'ᵀ x */
static void subtract_term(const LaneNormal *n, int job, const bundle *x, bundle *y) {
    const ptrdiff_t times = n->plan.size, blocks = (times + LANES - 1) / LANES, width = n->groups * LANES;
    const ptrdiff_t count = n->frequencies, negative = n->negative, size = n->term->size;
    bundle *padded = n->lines, *line = padded + blocks * LANES, *spectrum = line + blocks * LANES;
    bundle *samples = n->samples, *states = n->states, *rates = states + size;
    const bundle *twists = n->twists;
    FOR(group, n->groups) {
        FOR(m, negative) padded[times - negative + m] = x[group * count + m];
        FOR(m, count - negative) padded[m] = x[group * count + negative + m];
        transform(&n->plan, 0, padded, 1, line, 1);
        if (twists) FOR(j, times) line[j] = product(twists[group * times + j], line[j], 1);
        FOR(block, blocks) transpose_bundles(line + block * LANES, 1, samples + block * width + group * LANES, 1);
    }
    FOR(block, blocks) {
        bundle *series = samples + block * width;
        memset(states, 0, size * sizeof(bundle));
        follow(n->link, n->links, 0, series, states);
        evaluate(n->term, job, (const vector *)n->slopes + block * n->slope_pitch, states, rates);
        memset(series, 0, width * sizeof(bundle));
        follow_back(n->link, n->links, 1.0 / times, rates, series);
    }
    FOR(group, n->groups) {
        FOR(block, blocks) transpose_bundles(samples + block * width + group * LANES, 1, line + block * LANES, 1);
        if (twists) FOR(j, times) line[j] = product(twists[group * times + j], line[j], -1);
        transform(&n->plan, 1, line, 1, spectrum, 1);
        bundle *out = y + group * count;
        FOR(m, negative) out[m] = minus(out[m], spectrum[times - negative + m]);
        FOR(m, count - negative) out[negative + m] = minus(out[negative + m], spectrum[m]);
    }
}

/* Four vectors of work space, each padded to `pitch` bundles. The first `count` bundles of a vector
 * hold coefficients, and it has `length` reals with its border. */
typedef struct {
    ptrdiff_t count, length, pitch;
    bundle *in, *out, *first, *second;
} Work;

/* The work space, with x over `scale` in `in`. */
INLINE Work work_on(const LaneNormal *n, const double *restrict x, double scale) {
    const ptrdiff_t count = n->groups * n->frequencies, pitch = count + (n->borders + 2 * LANES - 1) / (2 * LANES);
    bundle *in = n->work;
    const Work w = {count, 2 * LANES * count + n->borders, pitch, in, in + pitch, in + 2 * pitch, in + 3 * pitch};
    const double shrink = 1 / scale;
    FOR(k, w.length) ((real *)in)[k] = shrink * x[k];
    return w;
}

/* second = J S⁻¹ in */
static void push_forward(const LaneNormal *n, Work w) {
    apply(n, n->unscale, 0, w.in, w.first);
    apply(n, n->diagonal, 0, w.first, w.second);
    FOR(b, n->borders) add(((real *)(w.in + w.count))[b], (const bundle *)n->columns + b * w.count, w.second, w.count);
    subtract_term(n, TANGENT, w.first, w.second);
}

/* out = S⁻¹ Jᵀ W² r. W is zero on the border, so the rows of J there play no part. */
static void pull_back(const LaneNormal *n, const bundle *r, Work w) {
    apply(n, n->squared_weights, 0, r, w.first);
    apply(n, n->diagonal, 1, w.first, w.second);
    subtract_term(n, ADJOINT, w.first, w.second);
    apply(n, n->unscale, 0, w.second, w.out);
    FOR(b, n->borders) ((real *)(w.out + w.count))[b] = dot((const bundle *)n->columns + b * w.count, w.first, w.count);
}

/* second = F at the point in `in`, whose D is left in `diagonal`. */
static void mismatch(const LaneNormal *n, int job, bundle *diagonal, Work w) {
    const ptrdiff_t size = n->fields * w.count;
    const bundle *terms = n->diagonal_terms;
    memcpy(diagonal, terms, size * sizeof(bundle));
    FOR(b, n->borders) add(((real *)(w.in + w.count))[b], terms + (1 + b) * size, diagonal, size);
    apply(n, diagonal, 0, w.in, w.second);
    subtract_term(n, job, w.in, w.second);
}

/* ‖W second‖², summed in double precision since the squares may be beyond a float's range. */
static double cost(const LaneNormal *n, Work w) {
    double sum = 0;
    apply(n, n->squared_weights, 0, w.second, w.first);
    _Pragma("omp simd reduction(+:sum)") FOR(k, w.length - n->borders)
        sum += (double)((real *)w.first)[k] * ((real *)w.second)[k];
    return sum;
}

void lane_linearise(const LaneNormal *n, const double *point) {
    const Work w = work_on(n, point, 1);
    mismatch(n, SLOPES, n->diagonal, w);
    FOR(b, n->borders) {
        bundle *column = (bundle *)n->columns + b * w.count;
        apply(n, (const bundle *)n->diagonal_terms + (1 + b) * n->fields * w.count, 0, w.in, column);
        FOR(k, w.count) column[k] = scaled(n->border_unscale[b], column[k]);
    }
}

/* Moves the point by S⁻¹ step, and sets the coefficients of F there. Returns ‖W F‖². */
double lane_trial(const LaneNormal *n, const double *step, double *restrict point, double *restrict residual) {
    const Work w = work_on(n, step, 1);
    const ptrdiff_t inner = w.length - n->borders;
    apply(n, n->unscale, 0, w.in, w.first);
    FOR(k, inner) point[k] += ((real *)w.first)[k];
    FOR(b, n->borders) point[inner + b] += n->border_unscale[b] * step[inner + b];
    mismatch(n, VALUES, n->trial_diagonal, work_on(n, point, 1));
    FOR(k, inner) residual[k] = ((real *)w.second)[k];
    return cost(n, w);
}

/* Adds J S⁻¹ step to the residual, and returns its ‖W ·‖². */
double lane_model(const LaneNormal *n, const double *step, double *restrict residual) {
    const Work w = work_on(n, step, 1);
    push_forward(n, w);
    FOR(k, w.length - n->borders) ((real *)w.second)[k] = residual[k] += ((real *)w.second)[k];
    return cost(n, w);
}

/* y = -S⁻¹ Jᵀ W² r */
void lane_descent(const LaneNormal *n, const double *restrict r, double *restrict y) {
    const Work w = work_on(n, r, 1);
    pull_back(n, w.in, w);
    FOR(k, w.length) y[k] = -((real *)w.out)[k];
}

/* y = (S⁻¹ Jᵀ W² J S⁻¹ + damping - Z Zᵀ) x */
void lane_normal_product(const void *normal, const double *restrict x, double *restrict y) {
    const LaneNormal N = *(const LaneNormal *)normal;
    const Work w = work_on(&N, x, N.scale);
    const bundle *deflated = N.deflated;
    push_forward(&N, w);
    pull_back(&N, w.second, w);
    FOR(z, N.count) add(-dot(deflated + z * w.pitch, w.in, w.pitch), deflated + z * w.pitch, w.out, w.pitch);
    FOR(k, w.length) y[k] = N.scale * ((real *)w.out)[k] + N.damping * x[k];
}
