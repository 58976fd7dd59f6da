/* SIMD vectors of `real`, which is float or double, and complex arithmetic on them. */

#define UNROLLED(index, count) _Pragma("GCC unroll 8") FOR(index, count)

typedef real vreal __attribute__((vector_size(VECTOR_BYTES)));
enum { LANES = VECTOR_BYTES / sizeof(real) };

/* A complex number in each lane. */
typedef struct {
    vreal re, im;
} vcomplex;

INLINE vcomplex vadd(vcomplex a, vcomplex b) { return (vcomplex){a.re + b.re, a.im + b.im}; }
INLINE vcomplex vsub(vcomplex a, vcomplex b) { return (vcomplex){a.re - b.re, a.im - b.im}; }
INLINE vcomplex vscale(real a, vcomplex b) { return (vcomplex){a * b.re, a * b.im}; }
INLINE vcomplex times_i(vcomplex a) { return (vcomplex){-a.im, a.re}; }

/* z a, for one complex number z = (re, im) that serves all lanes. */
INLINE vcomplex vscale_complex(const real *z, vcomplex a) {
    return (vcomplex){z[0] * a.re - z[1] * a.im, z[0] * a.im + z[1] * a.re};
}

/* a b in each lane, or conj(a) b if `sign` is -1. */
INLINE vcomplex vmul(vcomplex a, vcomplex b, real sign) {
    return (vcomplex){a.re * b.re - sign * a.im * b.im, a.re * b.im + sign * a.im * b.re};
}

/* y += a x */
INLINE void axpy(real a, const vcomplex *x, vcomplex *y, ptrdiff_t count) {
    FOR(k, count) y[k] = vadd(y[k], vscale(a, x[k]));
}

/* Re Σ conj(a) b, over all lanes. Four partial sums keep each addition from waiting for the last. */
INLINE real dot(const vcomplex *a, const vcomplex *b, ptrdiff_t count) {
    vreal sums[4] = {{0}};
    const vreal *u = &a->re, *v = &b->re;
    FOR(k, count / 2) UNROLLED(j, 4) sums[j] += u[4 * k + j] * v[4 * k + j];
    if (count % 2) UNROLLED(j, 2) sums[j] += u[2 * count - 2 + j] * v[2 * count - 2 + j];
    const vreal sum = sums[0] + sums[1] + sums[2] + sums[3];
    real total = 0;
    FOR(lane, LANES) total += sum[lane];
    return total;
}
