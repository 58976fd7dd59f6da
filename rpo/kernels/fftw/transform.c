/* Zero-padded Fourier transforms that skip the lines known to be zero. */
#include <fftw3.h>

#define INLINE static inline __attribute__((always_inline))

/* Where the caller writes the spectrum that `to_grid` turns into `values`. */
INLINE number *spectrum_for(const Transform *t, number *values) {
    return t->stages ? t->padded[0] : values;
}

static void to_grid(const Transform *t, number *values) {
    FOR(s, t->stages)
        fftw_execute_dft(t->backward[s], t->padded[s], s + 1 < t->stages ? t->padded[s + 1] : values);
}

/* Returns the spectrum of `values`, times their number. */
static const number *to_spectrum(const Transform *t, number *values) {
    FOR(done, t->stages) {
        fftw_execute_dft(t->forward[t->stages - 1 - done], values, t->scratch[done % 2]);
        values = t->scratch[done % 2];
    }
    return values;
}

/* `dims` holds (size, input stride, output stride) for the transformed axis and then for each loop. */
void *make_plan(const ptrdiff_t *dims, int loops, number *in, number *out, int backward, int measure) {
    fftw_iodim64 axes[loops + 1];
    FOR(k, loops + 1) axes[k] = (fftw_iodim64){dims[3 * k], dims[3 * k + 1], dims[3 * k + 2]};
    return fftw_plan_guru64_dft(1, axes, loops, axes + 1, in, out, backward ? FFTW_BACKWARD : FFTW_FORWARD,
                                (measure ? FFTW_MEASURE : FFTW_ESTIMATE) | FFTW_PRESERVE_INPUT);
}

void destroy_plan(void *plan) { fftw_destroy_plan(plan); }
