/* The linearised equation with a forcing, integrated through a loop's cells of time by ETDRK4. */

/* out = N' v + r */
static void forced_rates(const Term *term, ptrdiff_t size, const number *v, const number *r, number *out) {
    if (r) memcpy(out, r, size * sizeof(number));
    else memset(out, 0, size * sizeof(number));
    add_term(term, TANGENT, v, out, size);
}

/* Carries v through `cells` cells from the cell `first`, with `steps` steps in each. N' and the
 * forcing are constant in a cell. `forcing` and `means` have a row for each cell, or are NULL. */
void march(const Stepper *s, number *v, ptrdiff_t first, ptrdiff_t cells, ptrdiff_t steps,
           const number *forcing, number *means) {
    const ptrdiff_t size = s->weights.fields * s->weights.modes;
    number *half = s->work, *stage = half + size, *next = stage + size, *n1 = next + size, *n2 = n1 + size, *n = n2 + size;
    const double share = 1.0 / (6 * steps);
    for (ptrdiff_t cell = first; cell < first + cells; cell++) {
        Term term = *s->term;
        term.grid.slopes += cell * term.points;
        const number *r = forcing ? forcing + cell * size : NULL;
        number *mean = means ? means + cell * size : NULL;
        if (mean) memset(mean, 0, size * sizeof(number));
        FOR(step, steps) {
            forced_rates(&term, size, v, r, n1);
            combine(s, HALF, v, STAGE, n1, half, 0);
            combine(s, FULL, v, FIRST, n1, next, 0);
            forced_rates(&term, size, half, r, n2);
            combine(s, HALF, v, STAGE, n2, stage, 0);
            forced_rates(&term, size, stage, r, n);
            /* The mean takes the stages with the weights of the classical Runge-Kutta method. */
            if (mean) FOR(k, size) mean[k] += share * (v[k] + 2 * (half[k] + stage[k]));
            FOR(k, size) n1[k] = 2 * n[k] - n1[k], n2[k] += n[k];
            combine(s, HALF, half, STAGE, n1, stage, 0);
            forced_rates(&term, size, stage, r, n);
            if (mean) FOR(k, size) mean[k] += share * stage[k];
            combine(s, MIDDLE, n2, LAST, n, next, 1);
            memcpy(v, next, size * sizeof(number));
            keep_real(s, v);
        }
    }
}

/* path[j + 1] += matrices[j] path[j], for each j below `count` in turn. */
void propagate(const double *matrices, double *path, ptrdiff_t count, ptrdiff_t size) {
    FOR(j, count) FOR(row, size) {
        const double *entries = matrices + (j * size + row) * size, *now = path + j * size;
        double sum = 0;
        _Pragma("omp simd reduction(+:sum)") FOR(k, size) sum += entries[k] * now[k];
        path[(j + 1) * size + row] += sum;
    }
}
