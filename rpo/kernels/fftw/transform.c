/* Runs the zero-padded Fourier transforms that transform.py plans. */
#include <fftw3.h>

/* Where the caller must write the spectrum that `to_grid` turns into `values`. */
INLINE number *spectrum_for(const Transform *t, number *values) {
    return t->stages ? t->padded[0] : values;
}

/* values[j] = Σ_k spectrum[k] exp(ik·x_j) */
static void to_grid(const Transform *t, number *values) {
    *t->tally += t->points;
    FOR(s, t->stages) {
        number *to = s + 1 < t->stages ? t->padded[s + 1] : values;
        fftw_execute_dft(t->backward[s], t->padded[s], to);
    }
}

/* Returns Σ_j values[j] exp(-ik·x_j), in a buffer that the next call overwrites. */
static const number *to_spectrum(const Transform *t, number *values) {
    *t->tally += t->points;
    FOR(done, t->stages) {
        fftw_execute_dft(t->forward[t->stages - 1 - done], values, t->scratch[done % 2]);
        values = t->scratch[done % 2];
    }
    return values;
}

/* `dims` holds (size, input stride, output stride) for the transformed axis and then each loop. */
void *make_plan(const ptrdiff_t *dims, int loops, number *in, number *out, int backward,
                int measure) {
    fftw_iodim64 axes[loops + 1];
    FOR(k, loops + 1) axes[k] = (fftw_iodim64){dims[3 * k], dims[3 * k + 1], dims[3 * k + 2]};
    const int sign = backward ? FFTW_BACKWARD : FFTW_FORWARD;
    const unsigned flags = (measure ? FFTW_MEASURE : FFTW_ESTIMATE) | FFTW_PRESERVE_INPUT;
    return fftw_plan_guru64_dft(1, axes, loops, axes + 1, in, out, sign, flags);
}

void destroy_plan(void *plan) { fftw_destroy_plan(plan); }
