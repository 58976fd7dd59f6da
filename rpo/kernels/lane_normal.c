/* The normal matrix of Levenberg-Marquardt in single precision. rpo/kernels/series.py explains the
 * layout. In time the lanes hold eight series, and in space they hold eight times. */

INLINE bundle product(bundle a, bundle b, real sign) {
    return (bundle){a.re * b.re - sign * a.im * b.im, a.re * b.im + sign * a.im * b.re};
}

/* to[j][i] = from[i][j], by three rounds of interleaving. */
INLINE void transpose(const vector *from, vector *to) {
    vector v[LANES], w[LANES];
    UNROLLED(i, LANES) v[i] = from[2 * i];
    UNROLLED(i, 4) {
        const vector a = v[2 * i], b = v[2 * i + 1];
        w[2 * i] = (vector){a[0], b[0], a[1], b[1], a[4], b[4], a[5], b[5]};
        w[2 * i + 1] = (vector){a[2], b[2], a[3], b[3], a[6], b[6], a[7], b[7]};
    }
    UNROLLED(i, 4) {
        const vector a = w[i / 2 * 4 + i % 2], b = w[i / 2 * 4 + i % 2 + 2];
        v[2 * i] = (vector){a[0], a[1], b[0], b[1], a[4], a[5], b[4], b[5]};
        v[2 * i + 1] = (vector){a[2], a[3], b[2], b[3], a[6], a[7], b[6], b[7]};
    }
    UNROLLED(i, 4) {
        const vector a = v[i], b = v[i + 4];
        to[2 * i] = (vector){a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3]};
        to[2 * i + 8] = (vector){a[4], a[5], a[6], a[7], b[4], b[5], b[6], b[7]};
    }
}

INLINE void transpose_bundles(const bundle *from, bundle *to) {
    transpose(&from->re, &to->re), transpose(&from->im, &to->im);
}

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

/* y -= N' x or N'ᵀ x */
static void subtract_derivative(const LaneNormal *n, int job, const bundle *x, bundle *y) {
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
        FOR(block, blocks) transpose_bundles(line + block * LANES, samples + block * width + group * LANES);
    }
    FOR(block, blocks) {
        bundle *series = samples + block * width;
        memset(states, 0, size * sizeof(bundle));
        follow(n->link, n->links, 0, series, states);
        derivative(n->term, job, (const vector *)n->slopes + block * n->slope_pitch, states, rates);
        memset(series, 0, width * sizeof(bundle));
        follow_back(n->link, n->links, 1.0 / times, rates, series);
    }
    FOR(group, n->groups) {
        FOR(block, blocks) transpose_bundles(samples + block * width + group * LANES, line + block * LANES);
        if (twists) FOR(j, times) line[j] = product(twists[group * times + j], line[j], -1);
        transform(&n->plan, 1, line, 1, spectrum, 1);
        bundle *out = y + group * count;
        FOR(m, negative) out[m] = minus(out[m], spectrum[times - negative + m]);
        FOR(m, count - negative) out[negative + m] = minus(out[negative + m], spectrum[m]);
    }
}

INLINE real dot(const bundle *a, const bundle *b, ptrdiff_t count) {
    bundle sum = {0};
    FOR(k, count) sum.re += a[k].re * b[k].re, sum.im += a[k].im * b[k].im;
    real total = 0;
    FOR(lane, LANES) total += sum.re[lane] + sum.im[lane];
    return total;
}

INLINE void add(real weight, const bundle *x, bundle *y, ptrdiff_t count) {
    FOR(k, count) y[k] = plus(y[k], scaled(weight, x[k]));
}

/* y = (S⁻¹ Jᵀ W² J S⁻¹ + damping - Z Zᵀ) x. W is zero on the border, so J needs no rows there. */
void lane_normal_product(const void *normal, const double *restrict x, double *restrict y) {
    const LaneNormal N = *(const LaneNormal *)normal;
    const ptrdiff_t count = N.groups * N.frequencies, length = 2 * LANES * count + N.borders;
    const ptrdiff_t pitch = count + (N.borders + 2 * LANES - 1) / (2 * LANES);
    bundle *in = N.work, *out = in + pitch, *first = out + pitch, *second = first + pitch;
    const bundle *columns = N.columns, *deflated = N.deflated;
    real *restrict given = (real *)in, *restrict result = (real *)out;
    const double shrink = 1 / N.scale;
    FOR(k, length) given[k] = shrink * x[k];
    apply(&N, N.unscale, 0, in, first);
    apply(&N, N.diagonal, 0, first, second);
    FOR(b, N.borders) add(given[length - N.borders + b], columns + b * count, second, count);
    subtract_derivative(&N, TANGENT, first, second);
    apply(&N, N.squared_weights, 0, second, first);
    apply(&N, N.diagonal, 1, first, second);
    subtract_derivative(&N, ADJOINT, first, second);
    apply(&N, N.unscale, 0, second, out);
    FOR(b, N.borders) result[length - N.borders + b] = dot(columns + b * count, first, count);
    FOR(z, N.count) add(-dot(deflated + z * pitch, in, pitch), deflated + z * pitch, out, pitch);
    FOR(k, length) y[k] = N.scale * result[k] + N.damping * x[k];
}
