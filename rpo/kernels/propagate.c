/* A linear recurrence: the sequential part of the coarse shooting preconditioner. */

/* path[j + 1] += matrices[j] path[j], for each j below `count` in turn. */
void propagate(const double *matrices, double *path, ptrdiff_t count, ptrdiff_t size) {
    FOR(j, count) FOR(row, size) {
        const double *entries = matrices + (j * size + row) * size, *now = path + j * size;
        double sum = 0;
        _Pragma("omp simd reduction(+:sum)") FOR(k, size) sum += entries[k] * now[k];
        path[(j + 1) * size + row] += sum;
    }
}
