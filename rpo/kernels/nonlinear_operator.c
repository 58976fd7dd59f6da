/* The nonlinear term, its derivative and the adjoint of that, on a batch of packed states. */

/* A complex number as one short vector, so that a link costs two multiplications. */
typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));

INLINE pair swapped(pair z) { return (pair){z[1], z[0]}; }

INLINE number linked(const Link *link, const number *from) {
    const pair z = *(const pair *)(from + link->source);
    const pair image = *(const pair *)link->straight * z + *(const pair *)link->crossed * swapped(z);
    return CMPLX(image[0], image[1]);
}

/* Follows each link in each row, or if `back` adds its adjoint times `scale`. The flags are
 * constants at each call, so each combination gets its own loop. */
INLINE void follow(const Run *run, ptrdiff_t rows, pair *restrict spectrum, ptrdiff_t spectrum_pitch,
                   pair *restrict packed, ptrdiff_t pitch, double scale, int back, int overwrites) {
    const Link *restrict links = run->links;
    const ptrdiff_t count = run->count;
    FOR(k, count) {
        pair straight = *(const pair *)links[k].straight, crossed = *(const pair *)links[k].crossed;
        pair *s = spectrum + links[k].target, *p = packed + links[k].source;
        if (back) straight *= scale, crossed = scale * swapped(crossed);
        for (ptrdiff_t r = 0; r < rows; r++, s += spectrum_pitch, p += pitch) {
            if (back) *p += straight * *s + crossed * swapped(*s);
            else if (overwrites) *s = straight * *p + crossed * swapped(*p);
            else *s += straight * *p + crossed * swapped(*p);
        }
    }
}

INLINE void move_slot(const Term *t, const Slot *slot, ptrdiff_t rows, number *spectrum, number *states,
                      ptrdiff_t state_pitch, int back) {
    FOR(k, slot->count) {
        const Run *run = slot->runs + k;
        pair *packed = (pair *)(run->of_operand ? t->operands : states);
        ptrdiff_t pitch = run->of_operand ? t->operand_pitch : state_pitch;
#define FOLLOW(rows, overwrites) \
    follow(run, rows, (pair *)spectrum, t->spectrum_pitch, packed, pitch, 1.0 / t->points, back, overwrites)
        if (rows == 1 && run->overwrites) FOLLOW(1, 1);
        else if (rows == 1) FOLLOW(1, 0);
        else if (run->overwrites) FOLLOW(rows, 1);
        else FOLLOW(rows, 0);
    }
}

/* Fills `count` slots of `grids` from the packed states. */
static void load(const Term *t, const Slot *slots, ptrdiff_t count, double *grids, ptrdiff_t rows,
                 const number *states, ptrdiff_t pitch) {
    FOR(k, count) {
        number *values = (number *)(grids + k * t->grid.slot_stride);
        move_slot(t, slots + k, rows, spectrum_for(t->transform, values), (number *)states, pitch, 0);
        to_grid(t->transform, values);
    }
}

/* The adjoint of `load`, which adds to the states. */
static void unload(const Term *t, const Slot *slots, ptrdiff_t count, double *grids, ptrdiff_t rows,
                   number *states, ptrdiff_t pitch) {
    FOR(k, count) {
        const number *spectrum = to_spectrum(t->transform, (number *)(grids + k * t->grid.slot_stride));
        move_slot(t, slots + k, rows, (number *)spectrum, states, pitch, 1);
    }
}

static void run_pointwise(const Term *t, int job, int pass, ptrdiff_t first, ptrdiff_t rows) {
    /* One call serves a whole block, unless its rows must each start again in some table. */
    int by_row = t->shares_slopes || (t->has_profiles && job <= SLOPES);
    FOR(r, by_row ? rows : 1) {
        Points points = t->grid;
        points.count = by_row ? t->points : rows * t->points;
        points.inputs += 2 * r * t->points;
        points.outputs += 2 * r * t->points;
        points.slopes += t->shares_slopes ? 0 : (first + r) * t->points;
        t->pointwise(job, pass, &points);
    }
}

/* out += N(in), N'(a) in or N'(a)ᵀ in, where a is the `in` of the last job SLOPES.
 * That job may leave `out` NULL. Rows of both lie `pitch` apart. */
void add_term(const Term *t, int job, const number *in, number *out, ptrdiff_t pitch) {
    for (ptrdiff_t first = 0; first < t->rows; first += t->block) {
        ptrdiff_t rows = t->rows - first < t->block ? t->rows - first : t->block;
        const number *from = in + first * pitch;
        number *to = out ? out + first * pitch : NULL;
        if (t->passes > 1) memset(t->operands, 0, rows * t->operand_pitch * sizeof(number));
        FOR(done, t->passes) {
            int index = job == ADJOINT ? t->passes - 1 - done : done;
            const Pass *pass = t->pass + index;
            double *inputs = t->grid.inputs + pass->first_input * t->grid.slot_stride;
            if (job == ADJOINT) load(t, pass->output, pass->outputs, t->grid.outputs, rows, from, pitch);
            else load(t, pass->input, pass->inputs, inputs, rows, from, pitch);
            run_pointwise(t, job, index, first, rows);
            if (job == ADJOINT) unload(t, pass->input, pass->inputs, inputs, rows, to, pitch);
            else if (to || index + 1 < t->passes) unload(t, pass->output, pass->outputs, t->grid.outputs, rows, to, pitch);
        }
    }
}
