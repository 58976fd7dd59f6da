/* The pseudo-spectral nonlinear term N, its derivative and the adjoint of that, on packed states:
 *
 *     N(v) = Bᵀ FFT f(FFT⁻¹ A v) / points
 *
 * f is the generated pointwise code. The sparse map A gives the padded spectra of the derivatives
 * that f reads, and B does the same for the functions that it writes. N' replaces f by its matrix
 * of partials. N'ᵀ transposes that matrix and exchanges A with B. */

/* A complex number as one short SIMD vector, so that a 2×2 block costs two multiplications. */
typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));

INLINE pair swapped(pair z) { return (pair){z[1], z[0]}; }

/* What an entry adds to its target. */
INLINE number scattered(const ScatterEntry *entry, const number *from) {
    const pair z = *(const pair *)(from + entry->source);
    const pair image =
        *(const pair *)entry->diagonal * z + *(const pair *)entry->off_diagonal * swapped(z);
    return CMPLX(image[0], image[1]);
}

/* An array of rows that lie `pitch` apart. */
typedef struct {
    pair *start;
    ptrdiff_t pitch;
} Rows;

enum Mode { SET_SPECTRUM, ADD_TO_SPECTRUM, ADD_TO_PACKED };

/* In each row, spectrum = A packed, or spectrum += A packed, or packed += scale Aᵀ spectrum. */
INLINE void scatter_rows(const Scatter *scatter, int mode, ptrdiff_t rows, Rows spectrum,
                         Rows packed, double scale) {
    const ScatterEntry *restrict entries = scatter->entries;
    const ptrdiff_t count = scatter->count;
    FOR(k, count) {
        pair diagonal = *(const pair *)entries[k].diagonal;
        pair off_diagonal = *(const pair *)entries[k].off_diagonal;
        pair *s = spectrum.start + entries[k].target, *p = packed.start + entries[k].source;
        if (mode == ADD_TO_PACKED) {
            diagonal *= scale;
            off_diagonal = scale * swapped(off_diagonal);
        }
        for (ptrdiff_t r = 0; r < rows; r++, s += spectrum.pitch, p += packed.pitch) {
            if (mode == ADD_TO_PACKED) *p += diagonal * *s + off_diagonal * swapped(*s);
            else if (mode == SET_SPECTRUM) *s = diagonal * *p + off_diagonal * swapped(*p);
            else *s += diagonal * *p + off_diagonal * swapped(*p);
        }
    }
}

/* One scatter between the states or the operands and a slot's spectrum. `mode` is a constant at
 * each call, so each mode gets its own loop, and so does the common case of one row. */
INLINE void scatter_block(const NonlinearOperator *op, const Scatter *scatter, int mode,
                          ptrdiff_t rows, const number *spectrum, Rows states) {
    const Rows spectra = {(pair *)spectrum, op->spectrum_pitch};
    const Rows operands = {(pair *)op->operands, op->operand_pitch};
    const Rows packed = scatter->from_operands ? operands : states;
    if (rows == 1) scatter_rows(scatter, mode, 1, spectra, packed, 1.0 / op->points);
    else scatter_rows(scatter, mode, rows, spectra, packed, 1.0 / op->points);
}

/* Sets `count` slots of `grids` to FFT⁻¹ A states. */
static void modes_to_grid(const NonlinearOperator *op, const Slot *slots, ptrdiff_t count,
                          double *grids, ptrdiff_t rows, Rows states) {
    FOR(k, count) {
        number *values = (number *)(grids + k * op->grid.slot_stride);
        if (op->distributed_transform) {
            op->distributed_transform(0, slots[k].index, (number *)states.start, values);
            continue;
        }
        number *spectrum = spectrum_for(op->transform, values);
        scatter_block(op, slots[k].scatters, SET_SPECTRUM, rows, spectrum, states);
        for (ptrdiff_t j = 1; j < slots[k].count; j++)
            scatter_block(op, slots[k].scatters + j, ADD_TO_SPECTRUM, rows, spectrum, states);
        to_grid(op->transform, values);
    }
}

/* Adds Aᵀ FFT grids / points to the states. */
static void grid_to_modes(const NonlinearOperator *op, const Slot *slots, ptrdiff_t count,
                          double *grids, ptrdiff_t rows, Rows states) {
    FOR(k, count) {
        number *values = (number *)(grids + k * op->grid.slot_stride);
        if (op->distributed_transform) {
            op->distributed_transform(1, slots[k].index, (number *)states.start, values);
            continue;
        }
        const number *spectrum = to_spectrum(op->transform, values);
        FOR(j, slots[k].count)
            scatter_block(op, slots[k].scatters + j, ADD_TO_PACKED, rows, spectrum, states);
    }
}

/* Runs f on the block of `rows` that starts at the row `first`. One call serves the whole block,
 * unless each row must read the same table from its start. */
static void run_pointwise(const NonlinearOperator *op, int job, int pass, ptrdiff_t first,
                          ptrdiff_t rows) {
    const int by_row = op->shares_partials || (op->has_profiles && job <= PARTIALS);
    FOR(r, by_row ? rows : 1) {
        Grid grid = op->grid;
        grid.count = by_row ? op->points : rows * op->points;
        grid.inputs += 2 * r * op->points;
        grid.outputs += 2 * r * op->points;
        grid.partials += op->shares_partials ? 0 : (first + r) * op->points;
        op->pointwise(job, pass, &grid);
    }
}

/* out += N(in), N'(a) in or N'(a)ᵀ in, where a is the `in` of the last job PARTIALS. The rows of
 * both arrays lie `pitch` apart. */
void add_nonlinear(const NonlinearOperator *op, int job, const number *in, number *out,
                   ptrdiff_t pitch) {
    for (ptrdiff_t first = 0; first < op->rows; first += op->block) {
        const ptrdiff_t rows = op->rows - first < op->block ? op->rows - first : op->block;
        const Rows from = {(pair *)(in + first * pitch), pitch};
        const Rows to = {(pair *)(out + first * pitch), pitch};
        if (op->pass_count > 1) memset(op->operands, 0, rows * op->operand_pitch * sizeof(number));
        FOR(done, op->pass_count) {
            const int index = job == ADJOINT ? op->pass_count - 1 - done : done;
            const Pass *pass = op->passes + index;
            double *inputs = op->grid.inputs + pass->first_input * op->grid.slot_stride;
            double *outputs = op->grid.outputs;
            if (job == ADJOINT) {
                modes_to_grid(op, pass->outputs, pass->output_count, outputs, rows, from);
                run_pointwise(op, job, index, first, rows);
                grid_to_modes(op, pass->inputs, pass->input_count, inputs, rows, to);
            } else {
                modes_to_grid(op, pass->inputs, pass->input_count, inputs, rows, from);
                run_pointwise(op, job, index, first, rows);
                grid_to_modes(op, pass->outputs, pass->output_count, outputs, rows, to);
            }
        }
    }
}
