/* Arithmetic on bundles of eight floats whose lanes differ in their factors, or must meet. */

INLINE bundle product(bundle a, bundle b, real sign) {
    return (bundle){a.re * b.re - sign * a.im * b.im, a.re * b.im + sign * a.im * b.re};
}

/* to[j][i] = from[i][j], by three rounds of interleaving. */
INLINE void transpose(const vector *from, ptrdiff_t from_pitch, vector *to, ptrdiff_t to_pitch) {
    vector v[LANES], w[LANES];
    UNROLLED(i, LANES) v[i] = from[i * from_pitch];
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
        to[i * to_pitch] = (vector){a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3]};
        to[(i + 4) * to_pitch] = (vector){a[4], a[5], a[6], a[7], b[4], b[5], b[6], b[7]};
    }
}

INLINE void transpose_bundles(const bundle *from, ptrdiff_t from_pitch, bundle *to, ptrdiff_t to_pitch) {
    transpose(&from->re, 2 * from_pitch, &to->re, 2 * to_pitch);
    transpose(&from->im, 2 * from_pitch, &to->im, 2 * to_pitch);
}

INLINE real dot(const bundle *a, const bundle *b, ptrdiff_t count) {
    vector sums[4] = {{0}}, sum; /* several, so that no addition waits for the last */
    const vector *u = &a->re, *v = &b->re;
    FOR(k, count / 2) UNROLLED(j, 4) sums[j] += u[4 * k + j] * v[4 * k + j];
    if (count % 2) UNROLLED(j, 2) sums[j] += u[2 * count - 2 + j] * v[2 * count - 2 + j];
    sum = sums[0] + sums[1] + sums[2] + sums[3];
    real total = 0;
    FOR(lane, LANES) total += sum[lane];
    return total;
}

INLINE void add(real weight, const bundle *x, bundle *y, ptrdiff_t count) {
    FOR(k, count) y[k] = plus(y[k], scaled(weight, x[k]));
}
