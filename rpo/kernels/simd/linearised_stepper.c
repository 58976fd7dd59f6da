/* ETDRK4 for dv/dt = L v + N' v + r, where N' and the forcing r are constant in each cell of time.
 *
 * There is only one state here, so the lanes hold neighbouring points of the grid's last axis. While
 * that axis itself is transformed they hold neighbouring rows. A plane is the whole spectrum of one
 * function, with no packing. */

/* Transforms a plane in place along all axes but the last. */
static void transform_leading_axes(const LinearisedStepper *s, int forward, vcomplex *plane) {
    FOR(axis, s->stage_count) {
        const SimdStage *stage = s->stages + axis;
        FOR(line, stage->lines) {
            vcomplex *start = plane + stage->starts[line];
            simd_fft(&stage->fft, forward, start, stage->strides[0], start, stage->strides[0]);
        }
    }
}

/* Moves LANES rows of a plane into the lanes of one line, or back. */
INLINE void transpose_rows(const LinearisedStepper *s, vcomplex *rows, vcomplex *line, int back) {
    FOR(b, (s->last_axis.size + LANES - 1) / LANES) {
        if (back) transpose_complex(line + b * LANES, 1, rows + b, s->width);
        else transpose_complex(rows + b, s->width, line + b * LANES, 1);
    }
}

/* y = symbol · x on one plane, or if `adds` y += that. */
INLINE void multiply(const LinearisedStepper *s, const vcomplex *symbol, const vcomplex *x,
                     vcomplex *y, int adds) {
    if (adds) FOR(k, s->plane) y[k] = vadd(y[k], vmul(symbol[k], x[k], 1));
    else FOR(k, s->plane) y[k] = vmul(symbol[k], x[k], 1);
}

/* From the planes of a pass's inputs to those of its outputs. For LANES rows at a time, which stay
 * in the cache, it transforms the last axis, multiplies by the partials and transforms back. */
static void multiply_on_grid(const LinearisedStepper *s, int index, const vreal *partials) {
    const MultiplierPass *pass = s->passes + index;
    Grid grid = s->grid;
    vcomplex *line = s->line, *real_part = line + s->width * LANES, *planes = s->planes;
    FOR(batch, s->plane / s->width / LANES) {
        const ptrdiff_t offset = batch * LANES * s->width, length = grid.slot_stride / 2;
        FOR(slot, pass->slots) {
            transpose_rows(s, planes + slot * s->plane + offset, line, 0);
            simd_fft(&s->last_axis, 0, line, 1, (vcomplex *)grid.inputs + slot * length, 1);
        }
        grid.partials = (double *)(partials + batch * s->partials_pitch);
        s->pointwise(TANGENT, index, &grid);
        FOR(k, pass->output_count) {
            const Multiplier *output = pass->outputs + k;
            const vcomplex *from = (vcomplex *)grid.outputs + output->slot * length;
            if (output->half >= 0) {
                FOR(j, grid.count)
                    real_part[j] = (vcomplex){output->half ? from[j].im : from[j].re, {0}};
                from = real_part;
            }
            simd_fft(&s->last_axis, 1, from, 1, line, 1);
            transpose_rows(s, planes + (s->slots + k) * s->plane + offset, line, 1);
        }
    }
}

/* out += N' v */
static void add_linearised(const LinearisedStepper *s, const vreal *partials, const vcomplex *v,
                           vcomplex *out) {
    vcomplex *planes = s->planes, *operands = s->operands;
    FOR(index, s->pass_count) {
        const MultiplierPass *pass = s->passes + index;
        FOR(k, pass->input_count) {
            const Multiplier *input = pass->inputs + k;
            const int opens_slot = k == 0 || input[-1].slot != input->slot;
            const int closes_slot = k + 1 == pass->input_count || input[1].slot != input->slot;
            const ptrdiff_t operand = input->source - s->fields;
            const vcomplex *from =
                operand < 0 ? v + input->source * s->plane : operands + operand * s->plane;
            vcomplex *to = planes + input->slot * s->plane;
            multiply(s, input->symbol, from, to, !opens_slot);
            if (closes_slot) transform_leading_axes(s, 0, to);
        }
        multiply_on_grid(s, index, partials);
        FOR(k, pass->output_count) {
            const Multiplier *output = pass->outputs + k;
            const ptrdiff_t operand = output->source - s->fields;
            vcomplex *from = planes + (s->slots + k) * s->plane;
            transform_leading_axes(s, 1, from);
            if (operand < 0) multiply(s, output->symbol, from, out + output->source * s->plane, 1);
            else multiply(s, output->symbol, from, operands + operand * s->plane, 0);
        }
    }
}

/* The context of the steps in one cell of time. `forcing` and `sum` may be NULL. */
typedef struct {
    const LinearisedStepper *stepper;
    const vreal *partials;
    vcomplex *forcing, *sum;
} Cell;

/* out = N' v + r. The stages are also summed with the weights of the classical Runge-Kutta method,
 * which gives six times the mean of v over the step. */
static inline void evaluate_in_cell(const void *context, int stage, const void *v, void *out) {
    const Cell *cell = context;
    const ptrdiff_t size = cell->stepper->fields * cell->stepper->plane;
    if (cell->sum) axpy(stage == 0 || stage == 3 ? 1 : 2, v, cell->sum, size);
    if (cell->forcing) memcpy(out, cell->forcing, size * sizeof(vcomplex));
    else memset(out, 0, size * sizeof(vcomplex));
    add_linearised(cell->stepper, cell->partials, v, out);
}

/* The weights are planes (weight, row, column). */
INLINE void combine_planes(const void *context, int p, const void *u, int q, const void *v, void *y,
                           int adds) {
    const LinearisedStepper *s = ((const Cell *)context)->stepper;
    const ptrdiff_t n = s->coupled ? s->fields : 1, size = s->fields / n * s->plane;
    FOR(f, n) FOR(g, n) {
        const vcomplex *entries = (const vcomplex *)s->weights + (f * n + g) * size;
        const vcomplex *a = entries + p * n * n * size, *b = entries + q * n * n * size;
        const vcomplex *first = (const vcomplex *)u + g * size;
        const vcomplex *second = (const vcomplex *)v + g * size;
        vcomplex *out = (vcomplex *)y + f * size;
        FOR(k, size) {
            const vcomplex sum = vadd(vmul(a[k], first[k], 1), vmul(b[k], second[k], 1));
            out[k] = adds || g ? vadd(out[k], sum) : sum;
        }
    }
}

/* The real part of the number in lane `target` % LANES. Its imaginary part lies LANES further. */
INLINE real *lane_of(const vcomplex *planes, size_t target) {
    return (real *)(planes + target / LANES) + target % LANES;
}

static void unpack(const LinearisedStepper *s, const number *packed, vcomplex *planes) {
    memset(planes, 0, s->fields * s->plane * sizeof(vcomplex));
    FOR(k, s->to_planes.count) {
        const ScatterEntry *entry = s->to_planes.entries + k;
        const double re = creal(packed[entry->source]), im = cimag(packed[entry->source]);
        real *to = lane_of(planes, entry->target);
        to[0] += entry->diagonal[0] * re + entry->off_diagonal[0] * im;
        to[LANES] += entry->diagonal[1] * im + entry->off_diagonal[1] * re;
    }
}

/* The adjoint of `unpack`, times `scale`. It drops the imaginary part of a real field. */
static void pack(const LinearisedStepper *s, const vcomplex *planes, double scale, number *packed) {
    memset(packed, 0, s->size * sizeof(number));
    FOR(k, s->to_planes.count) {
        const ScatterEntry *entry = s->to_planes.entries + k;
        const real *from = lane_of(planes, entry->target);
        const double re = scale * from[0], im = scale * from[LANES];
        packed[entry->source] += CMPLX(entry->diagonal[0] * re + entry->off_diagonal[1] * im,
                                       entry->diagonal[1] * im + entry->off_diagonal[0] * re);
    }
}

/* Advances a packed state through the cells from `first` to `last`, with so many `steps` in each.
 * `forcing` gives r and `means` gets the mean of v. Each has a row for every cell, or is NULL. */
void advance_linearised(const LinearisedStepper *s, number *state, ptrdiff_t first, ptrdiff_t last,
                        ptrdiff_t steps, const number *forcing, number *means) {
    const ptrdiff_t size = s->fields * s->plane, batches = s->plane / s->width / LANES;
    vcomplex *v = s->work, *r = v + size, *sum = r + size, *work = sum + size;
    for (ptrdiff_t index = first; index <= last; index++) {
        const vreal *partials = (const vreal *)s->partials + index * batches * s->partials_pitch;
        const Cell cell = {s, partials, forcing ? r : NULL, means ? sum : NULL};
        unpack(s, state, v);
        if (forcing) unpack(s, forcing + index * s->size, r);
        if (means) memset(sum, 0, size * sizeof(vcomplex));
        FOR(step, steps)
            etdrk4_step(&cell, evaluate_in_cell, combine_planes, 2 * LANES * size, (real *)v,
                        (real *)work);
        pack(s, v, 1, state);
        if (means) pack(s, sum, 1.0 / (6 * steps), means + index * s->size);
    }
}
