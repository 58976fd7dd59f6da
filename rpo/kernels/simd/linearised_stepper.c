/* The linearised equation with a forcing, integrated through cells of time by ETDRK4.
 *
 * There is only one state here, so the lanes hold neighbours along the grid's last axis, and
 * neighbouring rows while that axis is transformed. A sheet is one function's whole spectrum. */

/* Transforms a sheet in place along all axes but the last. */
static void transform_rows(const LaneMarch *m, int forward, bundle *sheet) {
    FOR(s, m->stages) {
        const LaneStage *stage = m->stage + s;
        FOR(line, stage->lines) {
            bundle *start = sheet + stage->starts[line];
            transform(&stage->plan, forward, start, stage->strides[0], start, stage->strides[0]);
        }
    }
}

/* Moves LANES rows of a sheet into the lanes of one line, or back. */
INLINE void turn_over(const LaneMarch *m, bundle *rows, bundle *line, int back) {
    FOR(b, (m->last.size + LANES - 1) / LANES) {
        if (back) transpose_bundles(line + b * LANES, 1, rows + b, m->width);
        else transpose_bundles(rows + b, m->width, line + b * LANES, 1);
    }
}

/* y = symbol · x, or y += that. */
INLINE void weigh(const LaneMarch *m, const bundle *symbol, const bundle *x, bundle *y, int adds) {
    if (adds) FOR(k, m->sheet) y[k] = plus(y[k], product(symbol[k], x[k], 1));
    else FOR(k, m->sheet) y[k] = product(symbol[k], x[k], 1);
}

/* One pass over the grid, from the sheets of its inputs to those of its outputs. */
static void cross_grid(const LaneMarch *m, int index, const vector *slopes) {
    const MarchPass *pass = m->pass + index;
    Points grid = m->grid;
    bundle *line = m->line, *values = line + m->width * LANES, *sheets = m->sheets;
    FOR(block, m->sheet / m->width / LANES) {
        const ptrdiff_t at = block * LANES * m->width, length = grid.slot_stride / 2;
        FOR(slot, pass->slots) {
            turn_over(m, sheets + slot * m->sheet + at, line, 0);
            transform(&m->last, 0, line, 1, (bundle *)grid.inputs + slot * length, 1);
        }
        grid.slopes = (double *)(slopes + block * m->slope_pitch);
        m->pointwise(TANGENT, index, &grid);
        FOR(k, pass->drains) {
            const Tap *tap = pass->drain + k;
            const bundle *from = (bundle *)grid.outputs + tap->slot * length;
            if (tap->half >= 0) { /* one of two real functions */
                FOR(j, grid.count) values[j] = (bundle){tap->half ? from[j].im : from[j].re, {0}};
                from = values;
            }
            transform(&m->last, 1, from, 1, line, 1);
            turn_over(m, sheets + (m->slots + k) * m->sheet + at, line, 1);
        }
    }
}

/* out = N' v + r, where r may be NULL. */
static void forced_rates(const LaneMarch *m, const vector *slopes, const bundle *v, const bundle *r, bundle *out) {
    bundle *sheets = m->sheets, *operands = m->operands;
    if (r) memcpy(out, r, m->fields * m->sheet * sizeof(bundle));
    else memset(out, 0, m->fields * m->sheet * sizeof(bundle));
    FOR(index, m->passes) {
        const MarchPass *pass = m->pass + index;
        FOR(k, pass->feeds) {
            const Tap *tap = pass->feed + k;
            const ptrdiff_t operand = tap->source - m->fields;
            const bundle *from = operand < 0 ? v + tap->source * m->sheet : operands + operand * m->sheet;
            weigh(m, tap->symbol, from, sheets + tap->slot * m->sheet, k && tap[-1].slot == tap->slot);
            if (k + 1 == pass->feeds || tap[1].slot != tap->slot) transform_rows(m, 0, sheets + tap->slot * m->sheet);
        }
        cross_grid(m, index, slopes);
        FOR(k, pass->drains) {
            const Tap *tap = pass->drain + k;
            const ptrdiff_t operand = tap->source - m->fields;
            bundle *from = sheets + (m->slots + k) * m->sheet;
            transform_rows(m, 1, from);
            if (operand < 0) weigh(m, tap->symbol, from, out + tap->source * m->sheet, 1);
            else weigh(m, tap->symbol, from, operands + operand * m->sheet, 0);
        }
    }
}

/* y = (one weight) u + (another) v, or y += that. y is neither u nor v. */
INLINE void blend(const LaneMarch *m, int one, const bundle *u, int other, const bundle *v, bundle *y, int adds) {
    const ptrdiff_t fields = m->coupled ? m->fields : 1, size = m->fields / fields * m->sheet, each = fields * fields * size;
    FOR(f, fields) FOR(g, fields) {
        const bundle *a = (const bundle *)m->weights + one * each + (f * fields + g) * size, *b = a + (other - one) * each;
        FOR(k, size) {
            const bundle sum = plus(product(a[k], u[g * size + k], 1), product(b[k], v[g * size + k], 1));
            y[f * size + k] = adds || g ? plus(y[f * size + k], sum) : sum;
        }
    }
}

static void spread(const LaneMarch *m, const number *packed, bundle *sheets) {
    memset(sheets, 0, m->fields * m->sheet * sizeof(bundle));
    FOR(k, m->links) {
        const Link *link = m->link + k;
        const double re = creal(packed[link->source]), im = cimag(packed[link->source]);
        real *to = (real *)(sheets + (size_t)link->target / LANES) + (size_t)link->target % LANES;
        to[0] += link->straight[0] * re + link->crossed[0] * im;
        to[LANES] += link->straight[1] * im + link->crossed[1] * re;
    }
}

/* The adjoint of `spread`, times `scale`. It drops whatever part of a real field is not real. */
static void collect(const LaneMarch *m, const bundle *sheets, double scale, number *packed) {
    memset(packed, 0, m->size * sizeof(number));
    FOR(k, m->links) {
        const Link *link = m->link + k;
        const real *from = (const real *)(sheets + (size_t)link->target / LANES) + (size_t)link->target % LANES;
        const double re = scale * from[0], im = scale * from[LANES];
        packed[link->source] += CMPLX(link->straight[0] * re + link->crossed[1] * im,
                                      link->straight[1] * im + link->crossed[0] * re);
    }
}

/* Carries the packed state through `cells` cells from the cell `first`, with `steps` steps in each.
 * N' and the forcing are constant in a cell. `forcing` and `means` have a row for each cell, or
 * are NULL. */
void march(const LaneMarch *m, number *state, ptrdiff_t first, ptrdiff_t cells, ptrdiff_t steps,
           const number *forcing, number *means) {
    const ptrdiff_t size = m->fields * m->sheet;
    bundle *v = m->work, *half = v + size, *stage = half + size, *next = stage + size, *n1 = next + size;
    bundle *n2 = n1 + size, *n = n2 + size, *mean = n + size, *r = forcing ? mean + size : NULL;
    for (ptrdiff_t cell = first; cell < first + cells; cell++) {
        const vector *slopes = (const vector *)m->slopes + cell * m->slope_pitch * (m->sheet / m->width / LANES);
        spread(m, state, v);
        if (r) spread(m, forcing + cell * m->size, r);
        if (means) memset(mean, 0, size * sizeof(bundle));
        FOR(step, steps) {
            forced_rates(m, slopes, v, r, n1);
            blend(m, HALF, v, STAGE, n1, half, 0);
            blend(m, FULL, v, FIRST, n1, next, 0);
            forced_rates(m, slopes, half, r, n2);
            blend(m, HALF, v, STAGE, n2, stage, 0);
            forced_rates(m, slopes, stage, r, n);
            /* The mean takes the stages with the weights of the classical Runge-Kutta method. */
            if (means) FOR(k, size) mean[k] = plus(plus(mean[k], v[k]), scaled(2, plus(half[k], stage[k])));
            FOR(k, size) n1[k] = minus(scaled(2, n[k]), n1[k]), n2[k] = plus(n2[k], n[k]);
            blend(m, HALF, half, STAGE, n1, stage, 0);
            forced_rates(m, slopes, stage, r, n);
            if (means) add(1, stage, mean, size);
            blend(m, MIDDLE, n2, LAST, n, next, 1);
            add(1, next, v, size);
        }
        collect(m, v, 1, state);
        if (means) collect(m, mean, 1.0 / (6 * steps), means + cell * m->size);
    }
}
