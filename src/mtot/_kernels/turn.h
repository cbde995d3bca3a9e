/* Centre a block of a tensor and transpose it, in one read: the form in which the broadcast tiles
   take a Gram matrix along a mode that is not the last. tiles.h includes this once. */

#include <immintrin.h>

typedef double mtot_quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef float mtot_single_quad __attribute__((vector_size(16), aligned(4), may_alias));
typedef float mtot_octet __attribute__((vector_size(32), aligned(4), may_alias));

#define INLINE static inline __attribute__((always_inline, target("avx2,fma")))

/* Four values of row i, from column j on. */
INLINE mtot_quad mtot_centred(const int single, const int centres, const mtot_block *b, ptrdiff_t i,
                              ptrdiff_t j) {
    mtot_quad values;
    if (single) {
        const float *x = (const float *)b->source + i * b->ld + j;
        values = (mtot_quad){x[0], x[1], x[2], x[3]};
        IN_REGISTER(values);
    } else {
        values = *(const mtot_quad *)((const double *)b->source + i * b->ld + j);
    }
    if (centres && b->shift) values -= *(const mtot_quad *)(b->shift + i * b->shift_ld + j);
    if (centres && b->scale) values *= b->scale[i * b->scale_ld];
    return values;
}

INLINE mtot_single_quad mtot_singles(const int centres, const mtot_block *b, ptrdiff_t i,
                                     ptrdiff_t j) {
    mtot_single_quad values = *(const mtot_single_quad *)((const float *)b->source + i * b->ld + j);
    if (centres) { /* GCC 8 has no __builtin_convertvector */
        values = _mm256_cvtpd_ps(mtot_centred(1, 1, b, i, j));
    }
    IN_REGISTER(values);
    return values;
}

/* The last squares of four by four overlap those before, in both directions. */
INLINE void mtot_turn_doubles(const int single, const int centres, const mtot_block b) {
    for (ptrdiff_t row = 0; row < b.rows; row += 4) {
        for (ptrdiff_t column = 0; column < b.columns; column += 4) {
            const ptrdiff_t i = mtot_least(row, b.rows - 4), j = mtot_least(column, b.columns - 4);
            mtot_quad x[4], pairs[4];
            UNROLLED(r, 4) x[r] = mtot_centred(single, centres, &b, i + r, j);
            UNROLLED(r, 4) {
                const mtot_quad upper = x[r / 2 * 2], lower = x[r / 2 * 2 + 1];
                pairs[r] = (mtot_quad){upper[r % 2], lower[r % 2],
                                       upper[r % 2 + 2], lower[r % 2 + 2]};
                IN_REGISTER(pairs[r]);
            }
            UNROLLED(r, 4) {
                const mtot_quad left = pairs[r % 2], right = pairs[r % 2 + 2];
                const int half = r / 2 * 2;
                *(mtot_quad *)((double *)b.target + (j + r) * b.target_ld + i) =
                    (mtot_quad){left[half], left[half + 1], right[half], right[half + 1]};
            }
        }
    }
}

/* The same for float32, with two squares, one above the other, in the two halves of each vector. */
INLINE void mtot_turn_singles(const int centres, const mtot_block b) {
    for (ptrdiff_t row = 0; row < b.rows; row += 8) {
        for (ptrdiff_t column = 0; column < b.columns; column += 4) {
            const ptrdiff_t i = mtot_least(row, b.rows - 8), j = mtot_least(column, b.columns - 4);
            mtot_octet both[4], pairs[4];
            UNROLLED(r, 4) {
                const mtot_single_quad u = mtot_singles(centres, &b, i + r, j);
                const mtot_single_quad v = mtot_singles(centres, &b, i + r + 4, j);
                both[r] = (mtot_octet){u[0], u[1], u[2], u[3], v[0], v[1], v[2], v[3]};
                IN_REGISTER(both[r]);
            }
            UNROLLED(r, 4) {
                const mtot_octet u = both[r / 2 * 2], v = both[r / 2 * 2 + 1];
                const int k = r % 2 * 2;
                pairs[r] = (mtot_octet){u[k], v[k], u[k + 1], v[k + 1],
                                        u[k + 4], v[k + 4], u[k + 5], v[k + 5]};
                IN_REGISTER(pairs[r]);
            }
            UNROLLED(r, 4) {
                const mtot_octet u = pairs[r / 2], v = pairs[r / 2 + 2];
                const int k = r % 2 * 2;
                *(mtot_octet *)((float *)b.target + (j + r) * b.target_ld + i) =
                    (mtot_octet){u[k], u[k + 1], v[k], v[k + 1],
                                 u[k + 4], u[k + 5], v[k + 4], v[k + 5]};
            }
        }
    }
}

static void mtot_turn_singly(const mtot_block *b) {
    for (ptrdiff_t i = 0; i < b->rows; i++) {
        for (ptrdiff_t j = 0; j < b->columns; j++) {
            const ptrdiff_t from = i * b->ld + j, to = j * b->target_ld + i;
            double x = b->single ? ((const float *)b->source)[from]
                                 : ((const double *)b->source)[from];
            if (b->shift) x -= b->shift[i * b->shift_ld + j];
            if (b->scale) x *= b->scale[i * b->scale_ld];
            if (b->single_target) ((float *)b->target)[to] = (float)x;
            else ((double *)b->target)[to] = x;
        }
    }
}

__attribute__((target("avx2,fma"))) static void mtot_turn(const mtot_block *b) {
    const int centres = b->shift || b->scale;
    if (b->columns < 4) mtot_turn_singly(b);
    else if (b->single_target) centres ? mtot_turn_singles(1, *b) : mtot_turn_singles(0, *b);
    else if (b->single) centres ? mtot_turn_doubles(1, 1, *b) : mtot_turn_doubles(1, 0, *b);
    else centres ? mtot_turn_doubles(0, 1, *b) : mtot_turn_doubles(0, 0, *b);
}

#undef INLINE
