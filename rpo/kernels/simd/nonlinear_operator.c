/* N, N' and the adjoint of that on LANES packed states at once. It follows the wiring of term.c. */

/* The image of z under a link, or under its adjoint if `back`. */
INLINE bundle linked(const Link *link, bundle z, int back) {
    const real *c = sizeof(real) == sizeof(float) ? (const real *)link->single : (const real *)link->straight;
    return (bundle){c[0] * z.re + c[2 + back] * z.im, c[1] * z.im + c[3 - back] * z.re};
}

INLINE void follow(const Link *links, ptrdiff_t count, int overwrites, const bundle *from, bundle *to) {
    if (overwrites) FOR(k, count) to[links[k].target] = linked(links + k, from[links[k].source], 0);
    else FOR(k, count) to[links[k].target] = plus(to[links[k].target], linked(links + k, from[links[k].source], 0));
}

INLINE void follow_back(const Link *links, ptrdiff_t count, real scale, const bundle *from, bundle *to) {
    FOR(k, count)
        to[links[k].source] = plus(to[links[k].source], scaled(scale, linked(links + k, from[links[k].target], 1)));
}

static void load(const LaneTerm *t, const Slot *slots, ptrdiff_t count, bundle *grids, const bundle *states) {
    FOR(k, count) {
        bundle *values = grids + k * t->grid.slot_stride / 2;
        FOR(r, slots[k].count) {
            const Run *run = slots[k].runs + r;
            follow(run->links, run->count, run->overwrites, run->of_operand ? t->operands : states,
                   t->stages ? t->padded[0] : values);
        }
        FOR(s, t->stages) {
            const LaneStage *stage = t->stage + s;
            const bundle *from = t->padded[s];
            bundle *to = s + 1 < t->stages ? t->padded[s + 1] : values;
            FOR(line, stage->lines)
                transform(&stage->plan, 0, from + stage->starts[2 * line], stage->strides[0],
                          to + stage->starts[2 * line + 1], stage->strides[1]);
        }
    }
}

static void unload(const LaneTerm *t, const Slot *slots, ptrdiff_t count, const bundle *grids, bundle *states) {
    FOR(k, count) {
        const bundle *from = grids + k * t->grid.slot_stride / 2;
        FOR(done, t->stages) {
            const LaneStage *stage = t->stage + t->stages - 1 - done;
            bundle *to = t->scratch[done % 2];
            FOR(line, stage->lines)
                transform(&stage->plan, 1, from + stage->starts[2 * line + 1], stage->strides[1],
                          to + stage->starts[2 * line], stage->strides[0]);
            from = to;
        }
        FOR(r, slots[k].count) {
            const Run *run = slots[k].runs + r;
            follow_back(run->links, run->count, 1.0 / t->grid.count, from, run->of_operand ? t->operands : states);
        }
    }
}

/* out = N(in), N' in or N'ᵀ in. The job SLOPES writes the slopes, and the last two read them. */
static void evaluate(const LaneTerm *t, int job, const void *slopes, const bundle *in, bundle *out) {
    Points grid = t->grid;
    grid.slopes = (double *)slopes;
    memset(out, 0, t->size * sizeof(bundle));
    memset(t->operands, 0, t->operand_size * sizeof(bundle));
    FOR(done, t->passes) {
        const int index = job == ADJOINT ? t->passes - 1 - done : done;
        const Pass *pass = t->pass + index;
        bundle *inputs = (bundle *)grid.inputs + pass->first_input * grid.slot_stride / 2;
        if (job == ADJOINT) load(t, pass->output, pass->outputs, (bundle *)grid.outputs, in);
        else load(t, pass->input, pass->inputs, inputs, in);
        (job <= SLOPES ? t->nonlinear : t->pointwise)(job, index, &grid);
        if (job == ADJOINT) unload(t, pass->input, pass->inputs, inputs, out);
        else unload(t, pass->output, pass->outputs, (bundle *)grid.outputs, out);
    }
}
