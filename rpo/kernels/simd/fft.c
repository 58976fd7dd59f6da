/* Fourier transforms of LANES lines at once, one in each SIMD lane, by Stockham's algorithm.
 *
 * No data moves between lanes, so there are no shuffles. On short lines that is several times as
 * fast as FFTW, which vectorises within a line. */

INLINE void radix2(vcomplex *a) {
    const vcomplex sum = vadd(a[0], a[1]);
    a[1] = vsub(a[0], a[1]);
    a[0] = sum;
}

/* The transform of a[0], a[stride], a[2 stride] and a[3 stride], in place. */
INLINE void radix4(vcomplex *a, int stride) {
    const vcomplex even_sum = vadd(a[0], a[2 * stride]), even_gap = vsub(a[0], a[2 * stride]);
    const vcomplex odd_sum = vadd(a[stride], a[3 * stride]);
    const vcomplex odd_gap = times_i(vsub(a[stride], a[3 * stride]));
    a[0] = vadd(even_sum, odd_sum);
    a[stride] = vadd(even_gap, odd_gap);
    a[2 * stride] = vsub(even_sum, odd_sum);
    a[3 * stride] = vsub(even_gap, odd_gap);
}

INLINE void radix8(vcomplex *a) {
    radix4(a, 2);
    radix4(a + 1, 2);
    const real root = sqrt(0.5);
    const vcomplex even[] = {a[0], a[2], a[4], a[6]};
    const vcomplex odd[] = {a[1], vscale(root, vadd(a[3], times_i(a[3]))), times_i(a[5]),
                            vscale(root, vsub(times_i(a[7]), a[7]))};
    UNROLLED(k, 4) {
        a[k] = vadd(even[k], odd[k]);
        a[k + 4] = vsub(even[k], odd[k]);
    }
}

/* Radix 3 or 5. The terms j and -j share a cosine and a sine, which the compiler evaluates. */
INLINE void odd_radix(int radix, vcomplex *a) {
    const double angle = 2 * acos(-1) / radix;
    const vcomplex first = a[0];
    vcomplex sums[2], gaps[2];
    UNROLLED(j, radix / 2) {
        sums[j] = vadd(a[1 + j], a[radix - 1 - j]);
        gaps[j] = times_i(vsub(a[1 + j], a[radix - 1 - j]));
        a[0] = vadd(a[0], sums[j]);
    }
    UNROLLED(k, radix / 2) {
        vcomplex even = first, odd = vscale(sin(angle * (k + 1)), gaps[0]);
        UNROLLED(j, radix / 2) {
            even = vadd(even, vscale(cos(angle * (j + 1) * (k + 1)), sums[j]));
            if (j) odd = vadd(odd, vscale(sin(angle * (j + 1) * (k + 1)), gaps[j]));
        }
        a[1 + k] = vadd(even, odd);
        a[radix - 1 - k] = vsub(even, odd);
    }
}

/* a[k] becomes Σ_j a[j] exp(2πi jk/radix). */
INLINE void butterfly(int radix, vcomplex *a) {
    if (radix == 2) radix2(a);
    else if (radix == 4) radix4(a, 1);
    else if (radix == 8) radix8(a);
    else odd_radix(radix, a);
}

/* Points that lie `stride` vectors apart. */
typedef struct {
    vreal *re, *im;
    ptrdiff_t stride;
} Line;

/* Swapping the real and imaginary parts of input and output reverses the sign of a transform. */
INLINE Line line_of(const vcomplex *start, ptrdiff_t stride, int swapped) {
    return (Line){(vreal *)start + swapped, (vreal *)start + !swapped, 2 * stride};
}

/* Splits each of `done` interleaved transforms, of length radix · rest, into `radix` transforms of
 * length `rest`. The last pass has rest = 1, and needs no twiddle factors. */
INLINE void stockham_pass(int radix, int is_last, const real *roots, ptrdiff_t done, ptrdiff_t rest,
                          Line from, Line to) {
    const ptrdiff_t from_step = done * rest * from.stride, to_step = done * to.stride;
    FOR(p, is_last ? 1 : rest) FOR(q, done) {
        const ptrdiff_t in = (q + done * p) * from.stride, out = (q + done * p * radix) * to.stride;
        vcomplex a[8];
        UNROLLED(k, radix) {
            a[k] = (vcomplex){from.re[in + k * from_step], from.im[in + k * from_step]};
        }
        butterfly(radix, a);
        UNROLLED(k, radix) {
            const real *twiddle = roots + 2 * k * p * done;
            const vcomplex b = is_last || !k ? a[k] : vscale_complex(twiddle, a[k]);
            to.re[out + k * to_step] = b.re;
            to.im[out + k * to_step] = b.im;
        }
    }
}

/* The same, with the radix as a constant, so that each butterfly is unrolled. */
INLINE void unrolled_pass(int radix, int is_last, const real *roots, ptrdiff_t done, ptrdiff_t rest,
                          Line from, Line to) {
    switch (radix) {
    case 2: stockham_pass(2, is_last, roots, done, rest, from, to); break;
    case 3: stockham_pass(3, is_last, roots, done, rest, from, to); break;
    case 4: stockham_pass(4, is_last, roots, done, rest, from, to); break;
    case 5: stockham_pass(5, is_last, roots, done, rest, from, to); break;
    case 8: stockham_pass(8, is_last, roots, done, rest, from, to); break;
    }
}

/* out[k] = Σ_j in[j] exp(±2πi jk/size), with the minus sign if `forward`. It may work in place. */
static void simd_fft(const SimdFft *fft, int forward, const vcomplex *in, ptrdiff_t in_stride,
                     vcomplex *out, ptrdiff_t out_stride) {
    *fft->tally += fft->size * LANES;
    if (!fft->passes) {
        *out = *in;
        return;
    }
    Line from = line_of(in, in_stride, forward);
    ptrdiff_t done = 1;
    FOR(pass, fft->passes - 1) {
        const Line to = line_of((vcomplex *)fft->work + pass % 2 * fft->size, 1, 0);
        const ptrdiff_t radix = fft->radices[pass];
        unrolled_pass(radix, 0, fft->roots, done, fft->remaining[pass], from, to);
        from = to;
        done *= radix;
    }
    const Line to = line_of(out, out_stride, forward);
    unrolled_pass(fft->radices[fft->passes - 1], 1, fft->roots, done, 1, from, to);
}
