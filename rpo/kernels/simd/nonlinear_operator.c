/* N, N' and N'ᵀ on LANES packed states at once. The formula and the scatters are those of
 * ../nonlinear_operator.c. */

/* The product of an entry's 2×2 block, or of its transpose, with z. */
INLINE vcomplex scattered(const ScatterEntry *entry, vcomplex z, int transposed) {
    const int is_single = sizeof(real) == sizeof(float);
    const real *c = is_single ? (const real *)entry->as_float : (const real *)entry->diagonal;
    return (vcomplex){c[0] * z.re + c[2 + transposed] * z.im,
                      c[1] * z.im + c[3 - transposed] * z.re};
}

/* to = A from, or if `adds` to += A from. */
INLINE void scatter(Scatter a, const vcomplex *from, vcomplex *to, int adds) {
    FOR(k, a.count) {
        const ScatterEntry *entry = a.entries + k;
        const vcomplex image = scattered(entry, from[entry->source], 0);
        to[entry->target] = adds ? vadd(to[entry->target], image) : image;
    }
}

/* to += scale Aᵀ from */
INLINE void gather(Scatter a, real scale, const vcomplex *from, vcomplex *to) {
    FOR(k, a.count) {
        const ScatterEntry *entry = a.entries + k;
        const vcomplex image = scattered(entry, from[entry->target], 1);
        to[entry->source] = vadd(to[entry->source], vscale(scale, image));
    }
}

/* Sets `count` slots of `grids` to FFT⁻¹ A states. */
static void modes_to_grid(const SimdNonlinear *op, const Slot *slots, ptrdiff_t count,
                          vcomplex *grids, const vcomplex *states) {
    FOR(k, count) {
        vcomplex *values = grids + k * op->grid.slot_stride / 2;
        vcomplex *spectrum = op->stage_count ? op->padded[0] : values;
        FOR(j, slots[k].count) {
            const Scatter a = slots[k].scatters[j];
            const vcomplex *from = a.from_operands ? op->operands : states;
            if (j == 0) scatter(a, from, spectrum, 0);
            else scatter(a, from, spectrum, 1);
        }
        FOR(s, op->stage_count) {
            const SimdStage *stage = op->stages + s;
            const vcomplex *from = op->padded[s];
            vcomplex *to = s + 1 < op->stage_count ? op->padded[s + 1] : values;
            FOR(line, stage->lines)
                simd_fft(&stage->fft, 0, from + stage->starts[2 * line], stage->strides[0],
                         to + stage->starts[2 * line + 1], stage->strides[1]);
        }
    }
}

/* Adds Aᵀ FFT grids / points to the states. */
static void grid_to_modes(const SimdNonlinear *op, const Slot *slots, ptrdiff_t count,
                          const vcomplex *grids, vcomplex *states) {
    FOR(k, count) {
        const vcomplex *from = grids + k * op->grid.slot_stride / 2;
        FOR(done, op->stage_count) {
            const SimdStage *stage = op->stages + op->stage_count - 1 - done;
            vcomplex *to = op->scratch[done % 2];
            FOR(line, stage->lines)
                simd_fft(&stage->fft, 1, from + stage->starts[2 * line + 1], stage->strides[1],
                         to + stage->starts[2 * line], stage->strides[0]);
            from = to;
        }
        FOR(j, slots[k].count) {
            const Scatter a = slots[k].scatters[j];
            gather(a, 1.0 / op->grid.count, from, a.from_operands ? op->operands : states);
        }
    }
}

/* out = N(in), N' in or N'ᵀ in. The job PARTIALS writes `partials`, and the last two read them. */
static void simd_nonlinear(const SimdNonlinear *op, int job, const void *partials,
                           const vcomplex *in, vcomplex *out) {
    const Pointwise f = job <= PARTIALS ? op->pointwise_values : op->pointwise_linear;
    Grid grid = op->grid;
    grid.partials = (double *)partials;
    memset(out, 0, op->size * sizeof(vcomplex));
    memset(op->operands, 0, op->operand_size * sizeof(vcomplex));
    FOR(done, op->pass_count) {
        const int index = job == ADJOINT ? op->pass_count - 1 - done : done;
        const Pass *pass = op->passes + index;
        vcomplex *inputs = (vcomplex *)grid.inputs + pass->first_input * grid.slot_stride / 2;
        vcomplex *outputs = (vcomplex *)grid.outputs;
        if (job == ADJOINT) {
            modes_to_grid(op, pass->outputs, pass->output_count, outputs, in);
            f(job, index, &grid);
            grid_to_modes(op, pass->inputs, pass->input_count, inputs, out);
        } else {
            modes_to_grid(op, pass->inputs, pass->input_count, inputs, in);
            f(job, index, &grid);
            grid_to_modes(op, pass->outputs, pass->output_count, outputs, out);
        }
    }
}
