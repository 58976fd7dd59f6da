/* Fourier transforms of LANES lines at once, one in each lane of the processor's vectors.
 *
 * No lane ever meets another, so there is nothing to shuffle. On the short lines of a search that
 * is several times as fast as FFTW: see docs/benchmarks.md. `real` is float or double. */

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED(index, count) _Pragma("GCC unroll 8") FOR(index, count)

typedef real vector __attribute__((vector_size(VECTOR_BYTES)));
enum { LANES = VECTOR_BYTES / sizeof(real) };

/* A complex number in each lane. */
typedef struct {
    vector re, im;
} bundle;

INLINE bundle plus(bundle a, bundle b) { return (bundle){a.re + b.re, a.im + b.im}; }
INLINE bundle minus(bundle a, bundle b) { return (bundle){a.re - b.re, a.im - b.im}; }
INLINE bundle scaled(real a, bundle b) { return (bundle){a * b.re, a * b.im}; }
INLINE bundle times_i(bundle a) { return (bundle){-a.im, a.re}; }
INLINE bundle turned(real re, real im, bundle a) { return (bundle){re * a.re - im * a.im, re * a.im + im * a.re}; }

INLINE void two_points(bundle *a, bundle *b) {
    const bundle sum = plus(*a, *b);
    *b = minus(*a, *b), *a = sum;
}

/* The transform of a[0], a[apart], a[2 apart] and a[3 apart], in place. */
INLINE void four_points(bundle *a, int apart) {
    const bundle even = plus(a[0], a[2 * apart]), odd = plus(a[apart], a[3 * apart]);
    const bundle near = minus(a[0], a[2 * apart]), far = times_i(minus(a[apart], a[3 * apart]));
    a[0] = plus(even, odd), a[apart] = plus(near, far), a[2 * apart] = minus(even, odd), a[3 * apart] = minus(near, far);
}

/* a[k] becomes Σ_j a[j] exp(2πi jk/radix), for a radix of 2, 3, 4, 5 or 8. */
INLINE void butterfly(int radix, bundle *a) {
    if (radix == 2) two_points(a, a + 1);
    else if (radix == 4) four_points(a, 1);
    else if (radix == 8) {
        four_points(a, 2), four_points(a + 1, 2);
        const bundle even[] = {a[0], a[2], a[4], a[6]};
        const real root = sqrt(0.5);
        const bundle odd[] = {a[1], scaled(root, plus(a[3], times_i(a[3]))), times_i(a[5]),
                              scaled(root, minus(times_i(a[7]), a[7]))};
        UNROLLED(k, 4) a[k] = plus(even[k], odd[k]), a[k + 4] = minus(even[k], odd[k]);
    } else { /* the terms j and -j share a cosine and a sine, which the compiler works out */
        const double angle = 2 * acos(-1) / radix;
        const bundle first = a[0];
        bundle sums[2], gaps[2];
        UNROLLED(j, radix / 2) {
            sums[j] = plus(a[1 + j], a[radix - 1 - j]), gaps[j] = times_i(minus(a[1 + j], a[radix - 1 - j]));
            a[0] = plus(a[0], sums[j]);
        }
        UNROLLED(k, radix / 2) {
            bundle even = first, odd = scaled(sin(angle * (k + 1)), gaps[0]);
            UNROLLED(j, radix / 2) {
                even = plus(even, scaled(cos(angle * (j + 1) * (k + 1)), sums[j]));
                if (j) odd = plus(odd, scaled(sin(angle * (j + 1) * (k + 1)), gaps[j]));
            }
            a[1 + k] = plus(even, odd), a[radix - 1 - k] = minus(even, odd);
        }
    }
}

/* Points that lie `stride` vectors apart. Swapping the two parts reverses a transform's sign. */
typedef struct {
    vector *re, *im;
    ptrdiff_t stride;
} Line;

/* One pass of Stockham's algorithm. It splits each of `done` interleaved transforms, of length
 * radix · rest, into `radix` of length `rest`. Only the last pass, with rest = 1, turns nothing. */
INLINE void split(int radix, int is_last, const real *roots, ptrdiff_t done, ptrdiff_t rest, Line from, Line to) {
    const ptrdiff_t from_step = done * rest * from.stride, to_step = done * to.stride;
    FOR(p, is_last ? 1 : rest) FOR(q, done) {
        const ptrdiff_t in = (q + done * p) * from.stride, out = (q + done * p * radix) * to.stride;
        bundle a[8];
        UNROLLED(k, radix) a[k] = (bundle){from.re[in + k * from_step], from.im[in + k * from_step]};
        butterfly(radix, a);
        UNROLLED(k, radix) {
            const real *root = roots + 2 * k * p * done;
            const bundle b = is_last || !k ? a[k] : turned(root[0], root[1], a[k]);
            to.re[out + k * to_step] = b.re, to.im[out + k * to_step] = b.im;
        }
    }
}

INLINE Line line_of(const bundle *start, ptrdiff_t stride, int swapped) {
    return (Line){(vector *)start + swapped, (vector *)start + !swapped, 2 * stride};
}

/* out[k] = Σ_j in[j] exp(±2πi jk/size), with the minus sign if `forward`. It may work in place. */
static void transform(const LanePlan *plan, int forward, const bundle *in, ptrdiff_t in_stride, bundle *out,
                      ptrdiff_t out_stride) {
    if (!plan->passes) {
        *out = *in;
        return;
    }
    Line from = line_of(in, in_stride, forward);
    ptrdiff_t done = 1;
    FOR(pass, plan->passes - 1) {
        const Line to = line_of((bundle *)plan->work + pass % 2 * plan->size, 1, 0);
        const ptrdiff_t radix = plan->radices[pass], rest = plan->rests[pass];
#define SPLIT(radix, is_last) case radix: split(radix, is_last, plan->roots, done, rest, from, to); break
        switch (radix) { SPLIT(2, 0); SPLIT(3, 0); SPLIT(4, 0); SPLIT(5, 0); SPLIT(8, 0); }
        from = to, done *= radix;
    }
    const Line to = line_of(out, out_stride, forward);
    const ptrdiff_t rest = 1;
    switch (plan->radices[plan->passes - 1]) { SPLIT(2, 1); SPLIT(3, 1); SPLIT(4, 1); SPLIT(5, 1); SPLIT(8, 1); }
}
