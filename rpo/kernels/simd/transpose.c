/* The transpose of an 8×8 block of floats, which exchanges the index of a lane with that of a
 * vector. */

/* to[j][i] = from[i][j], by three rounds of interleaving. */
INLINE void transpose(const vreal *from, ptrdiff_t from_pitch, vreal *to, ptrdiff_t to_pitch) {
    vreal v[LANES], w[LANES];
    UNROLLED(i, LANES) v[i] = from[i * from_pitch];
    UNROLLED(i, 4) {
        const vreal a = v[2 * i], b = v[2 * i + 1];
        w[2 * i] = (vreal){a[0], b[0], a[1], b[1], a[4], b[4], a[5], b[5]};
        w[2 * i + 1] = (vreal){a[2], b[2], a[3], b[3], a[6], b[6], a[7], b[7]};
    }
    UNROLLED(i, 4) {
        const vreal a = w[i / 2 * 4 + i % 2], b = w[i / 2 * 4 + i % 2 + 2];
        v[2 * i] = (vreal){a[0], a[1], b[0], b[1], a[4], a[5], b[4], b[5]};
        v[2 * i + 1] = (vreal){a[2], a[3], b[2], b[3], a[6], a[7], b[6], b[7]};
    }
    UNROLLED(i, 4) {
        const vreal a = v[i], b = v[i + 4];
        to[i * to_pitch] = (vreal){a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3]};
        to[(i + 4) * to_pitch] = (vreal){a[4], a[5], a[6], a[7], b[4], b[5], b[6], b[7]};
    }
}

INLINE void transpose_complex(const vcomplex *from, ptrdiff_t from_pitch, vcomplex *to,
                              ptrdiff_t to_pitch) {
    transpose(&from->re, 2 * from_pitch, &to->re, 2 * to_pitch);
    transpose(&from->im, 2 * from_pitch, &to->im, 2 * to_pitch);
}
