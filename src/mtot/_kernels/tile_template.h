/* Register tiles for one number type and one vector width. tiles.h includes this once for each,
   with REAL, VECTOR_BYTES, REGISTERS, TARGET and NAME defined.

   A tile keeps a small block of the result in registers while it reads both operands in place.
   Its sizes are constants after inlining, so its loops unroll and its arrays become registers. */

#define LANES ((ptrdiff_t)(VECTOR_BYTES / sizeof(REAL)))
#define VECTOR NAME(vector)
#define HALF NAME(half)
/* A tile's sums, its pieces of b and one broadcast entry of a must all fit in the registers. */
#define MOST_ROWS(vectors) ((REGISTERS - 1) / (vectors) > 9 ? 8 : (REGISTERS - 1) / (vectors) - 1)
#define MOST_VECTORS (REGISTERS > 16 ? 4 : 3)
#define IS_SHORT(n) (VECTOR_BYTES > 32 && (n) < LANES) /* no row is under 32 bytes */
#define INLINE static inline __attribute__((always_inline, target(TARGET)))

typedef REAL VECTOR __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL)), may_alias));
typedef REAL HALF __attribute__((vector_size(VECTOR_BYTES / 2), aligned(sizeof(REAL)), may_alias));
typedef union { VECTOR whole; HALF halves[2]; } NAME(pair);

/* A row shorter than a vector is held as its first half vector and its last, which overlap. */
INLINE VECTOR NAME(load_short)(const REAL *row, ptrdiff_t n) {
    const NAME(pair) both = {.halves = {*(const HALF *)row, *(const HALF *)(row + n - LANES / 2)}};
    return both.whole;
}

INLINE void NAME(store_short)(REAL *row, ptrdiff_t n, VECTOR value) {
    const NAME(pair) both = {value};
    *(HALF *)row = both.halves[0], *(HALF *)(row + n - LANES / 2) = both.halves[1];
}

/* c (rows x vectors) += a b: each entry of a is broadcast, and multiplies a piece of a row of b.
   The last vector starts at `last`, so that it may overlap the one before and needs no mask.
   For each row of b, `lines` cache lines are fetched from `ahead`. */
INLINE void NAME(broadcast_tile)(const int rows, const int vectors, const mtot_product *p,
                                 const REAL *a, const REAL *b, ptrdiff_t ldb, ptrdiff_t b_last,
                                 REAL *c, ptrdiff_t last, const int is_shifted, const int lines,
                                 const char *ahead, ptrdiff_t ahead_step) {
    const ptrdiff_t a_row = p->a_row, a_step = p->a_step, ldc = p->ldc, n = p->n;
    const int is_short = vectors == 1 && IS_SHORT(n);
    ptrdiff_t at[4];
    UNROLLED(v, vectors) at[v] = v + 1 < vectors ? v * LANES : last;
    VECTOR sums[8][4], piece[4];
    UNROLLED(i, rows) UNROLLED(v, vectors)
        sums[i][v] = !p->add ? (VECTOR){0}
                   : is_short ? NAME(load_short)(c + i * ldc, n)
                              : *(const VECTOR *)(c + i * ldc + at[v]);
    if (!p->add) { /* or the stores at the end would wait for memory */
        UNROLLED(i, rows) UNROLLED(v, vectors)
            __builtin_prefetch(c + i * ldc + at[v] + LANES - 1, 1);
    }
    for (const REAL *end = a + p->k * a_step; a != end;
         a += a_step, b += ldb, ahead += ahead_step) {
        UNROLLED(line, lines) __builtin_prefetch(ahead + 64 * line, 0, 2);
        UNROLLED(v, vectors) {
            piece[v] = *(const VECTOR *)(b + (v + 1 < vectors ? v * LANES : b_last));
            if (is_shifted) piece[v] -= ((const VECTOR *)p->shift)[v];
            IN_REGISTER(piece[v]);
        }
        UNROLLED(i, rows) UNROLLED(v, vectors) {
            sums[i][v] += a[i * a_row] * piece[v];
            IN_REGISTER(sums[i][v]);
        }
    }
    UNROLLED(i, rows) UNROLLED(v, vectors) {
        if (is_short) NAME(store_short)(c + i * ldc, n, sums[i][v]);
        else *(VECTOR *)(c + i * ldc + at[v]) = sums[i][v];
    }
}

/* A few vectors of b's columns, and the same columns of c. The last vector starts at `last`. */
typedef struct {
    int vectors;
    const REAL *b;
    REAL *c;
    ptrdiff_t ldb, b_last, last;
    const char *later; /* the columns of b that follow */
} NAME(strip);

/* Not inlined, so that the tiles' loops have all the registers to themselves. */
__attribute__((target(TARGET), noinline)) static void NAME(any_tile)(
    const mtot_product *p, const NAME(strip) *s, ptrdiff_t i, int rows, const char *ahead,
    ptrdiff_t step) {
/* A tile of few rows spends little time on each piece of b, so it prefetches more lines. */
#define LINES(R, V) (V * VECTOR_BYTES <= 128 || R == MOST_ROWS(V) ? 1 : R > 4 ? 2 : 4)
#define TILE(R, V) case 4 * R + V: if (R <= MOST_ROWS(V) && V <= MOST_VECTORS) \
    NAME(broadcast_tile)(R, V, p, (const REAL *)p->a + i * p->a_row, s->b, s->ldb, s->b_last, \
                         s->c + i * p->ldc, s->last, 0, LINES(R, V), ahead, step); break;
#define TILES(R) TILE(R, 1) TILE(R, 2) TILE(R, 3) TILE(R, 4)
    switch (4 * rows + s->vectors) {
        TILES(1) TILES(2) TILES(3) TILES(4) TILES(5) TILES(6) TILES(7) TILES(8)
    }
#undef LINES
#undef TILE
#undef TILES
}

/* Tiles down rows i .. stop of a strip. Returns how far they have fetched ahead. */
INLINE const char *NAME(work_down)(const mtot_product *p, const NAME(strip) *s, ptrdiff_t i,
                                   ptrdiff_t stop, const char *ahead, ptrdiff_t step) {
    const int most = (const int[]){8, MOST_ROWS(2), MOST_ROWS(3), MOST_ROWS(4)}[s->vectors - 1];
    for (int line = 0; i < stop; line++) {
        /* Split the last rows evenly: a tile of very few rows is bound by FMA latency. */
        const int left = (int)mtot_least(stop - i, 5 * most), tiles = (left + most - 1) / most;
        const int rows = (left + tiles - 1) / tiles;
        if (ahead) {
            NAME(any_tile)(p, s, i, rows, ahead, step);
            ahead += step * p->k;
        } else { /* without a hint, fetch a later strip of the same rows of b */
            const int offset = 4 * VECTOR_BYTES + (const int[]){0, 128, 64, 192}[line % 4];
            NAME(any_tile)(p, s, i, rows, s->later + offset, p->ldb * sizeof(REAL));
        }
        i += rows;
    }
    return ahead;
}

/* Strips of nearly equal width, each worked down by tiles while it stays in L1. */
__attribute__((target(TARGET))) static void NAME(broadcast)(const mtot_product *p) {
    const ptrdiff_t n_vectors = (p->n + LANES - 1) / LANES;
    const ptrdiff_t n_strips = (n_vectors + MOST_VECTORS - 1) / MOST_VECTORS;
    const ptrdiff_t steps = n_strips * ((p->m + REGISTERS / 4 - 1) / (REGISTERS / 4)) * p->k;
    const ptrdiff_t step = mtot_prefetch_step(p, p->upper ? steps / 2 : steps);
    const char *ahead = p->ahead;
    /* A strip that is used often is worth an aligned copy. */
    const int is_aligned =
        ((size_t)p->b | p->ldb * sizeof(REAL)) % VECTOR_BYTES == 0 && p->ldb <= 64;
    VECTOR copy[MOST_VECTORS * MTOT_DEPTH] __attribute__((aligned(64)));
    for (ptrdiff_t strip = 0, j = 0; strip < n_strips; strip++) {
        const int vectors = (n_vectors + strip) / n_strips;
        const ptrdiff_t stop = mtot_least(j + vectors * LANES, p->n), last = stop - LANES - j;
        const ptrdiff_t m = p->upper ? mtot_least(p->m, stop) : p->m;
        const REAL *b = (const REAL *)p->b + j;
        NAME(strip) s = {vectors, b, (REAL *)p->c + j, p->ldb, last, last,
                         (const char *)(b + last + LANES)};
        if (IS_SHORT(p->n)) {
            for (ptrdiff_t k = 0; k < p->k; k++) copy[k] = NAME(load_short)(b + k * p->ldb, p->n);
            s.b = (const REAL *)copy, s.ldb = LANES, s.b_last = 0;
        } else if (m > REGISTERS && !is_aligned) {
            for (ptrdiff_t k = 0; k < p->k; k++)
                for (int v = 0; v < vectors; v++)
                    copy[k * vectors + v] =
                        *(const VECTOR *)(b + k * p->ldb + (v + 1 < vectors ? v * LANES : last));
            s.b = (const REAL *)copy, s.ldb = vectors * LANES, s.b_last = s.ldb - LANES;
        }
        /* In a triangle, the first vector is dropped each time that the diagonal has passed it. */
        for (ptrdiff_t i = 0, edge = p->upper ? j + LANES : m; i < m; i = edge, edge += LANES) {
            ahead = NAME(work_down)(p, &s, i, mtot_least(edge, m), ahead, step);
            s.vectors--, s.b += LANES, s.c += LANES, s.b_last -= LANES, s.last -= LANES;
        }
        j = stop;
    }
}

/* With a small a and long rows of b, setting up a strip would take as long as its tiles. So they
   run along b without a call, and the first of each strip fetches a later strip of all its rows. */
INLINE void NAME(along_rows)(const int is_shifted, const mtot_product *whole) {
    enum { VECTORS = MOST_VECTORS, ROWS = MOST_ROWS(VECTORS), LAST = (VECTORS - 1) * LANES };
    const ptrdiff_t width = VECTORS * LANES, ldb = whole->ldb;
    const ptrdiff_t first_rows = (whole->m - 1) % ROWS + 1;
    mtot_product p = *whole;
    const REAL *a = p.a, *b = p.b;
    REAL *c = p.c;
    for (; p.n >= width + LANES; p.n -= width, b += width, c += width) {
#define TILE(R, ROW, LINES) NAME(broadcast_tile)(R, VECTORS, &p, a + ROW * p.a_row, b, ldb, LAST, \
    c + ROW * p.ldc, LAST, is_shifted, LINES, (const char *)b + 384, ldb * sizeof(REAL))
#define FIRST(R) case R: if (R <= ROWS) TILE(R, 0, (VECTORS * VECTOR_BYTES + 63) / 64); break;
        switch (first_rows) { FIRST(1) FIRST(2) FIRST(3) FIRST(4) FIRST(5) FIRST(6) }
        for (ptrdiff_t i = first_rows; i < p.m; i += ROWS) TILE(ROWS, i, 0);
#undef TILE
#undef FIRST
        if (is_shifted) p.shift = (const REAL *)p.shift + width;
    }
    /* The columns that are left go the usual way, from a copy. */
    REAL copy[MTOT_STREAMS * (VECTORS + 1) * LANES];
    for (ptrdiff_t k = 0; k < p.k; k++)
        for (ptrdiff_t j = 0; j < p.n; j++)
            copy[k * p.n + j] = b[k * ldb + j] - (is_shifted ? ((const REAL *)p.shift)[j] : 0);
    mtot_product rest = p;
    rest.b = copy, rest.ldb = p.n, rest.c = c;
    NAME(broadcast)(&rest);
}

__attribute__((target(TARGET))) static void NAME(streaming)(const mtot_product *p) {
    if (p->shift) NAME(along_rows)(1, p);
    else NAME(along_rows)(0, p);
}

/* One vector of each of a few rows of c, plus the same of a b. */
INLINE void NAME(shallow_sums)(const int rows, const int depth, int add, VECTOR a[2][MTOT_SHALLOW],
                               const REAL *b, ptrdiff_t ldb, const REAL *c, ptrdiff_t ldc,
                               VECTOR sums[2]) {
    UNROLLED(i, rows) sums[i] = add ? *(const VECTOR *)(c + i * ldc) : (VECTOR){0};
    UNROLLED(k, depth) {
        VECTOR piece = *(const VECTOR *)(b + k * ldb);
        IN_REGISTER(piece);
        UNROLLED(i, rows) sums[i] += a[i][k] * piece;
    }
}

/* With so few rows of b, a tile would end as soon as it began. Instead, a few rows of a stay in
   registers while those of c are written from end to end. */
INLINE void NAME(shallow_rows)(const int rows, const int depth, const int add,
                               const mtot_product *p, ptrdiff_t first) {
    const ptrdiff_t ldb = p->ldb, ldc = p->ldc, last = p->n - LANES;
    const REAL *b = p->b, *source = (const REAL *)p->a + first * p->a_row;
    REAL *c = (REAL *)p->c + first * ldc;
    VECTOR a[2][MTOT_SHALLOW], sums[2], ends[2];
    UNROLLED(i, rows) UNROLLED(k, depth)
        a[i][k] = source[i * p->a_row + k * p->a_step] - (VECTOR){0};
    /* The last vector may overlap the one before, so it is read first and written last. */
    NAME(shallow_sums)(rows, depth, add, a, b + last, ldb, c + last, ldc, ends);
    for (ptrdiff_t j = 0; j < last; j += LANES) {
        NAME(shallow_sums)(rows, depth, add, a, b + j, ldb, c + j, ldc, sums);
        UNROLLED(i, rows) *(VECTOR *)(c + i * ldc + j) = sums[i];
    }
    UNROLLED(i, rows) *(VECTOR *)(c + i * ldc + last) = ends[i];
}

__attribute__((target(TARGET))) static void NAME(shallow)(const mtot_product *p) {
#define ROWS(K, ADD) case 2 * K + ADD: \
    for (ptrdiff_t i = 0; i + 1 < p->m; i += 2) NAME(shallow_rows)(2, K, ADD, p, i); \
    if (p->m % 2) NAME(shallow_rows)(1, K, ADD, p, p->m - 1); \
    break;
#define DEPTH(K) ROWS(K, 0) ROWS(K, 1)
    switch (2 * p->k + p->add) { DEPTH(1) DEPTH(2) DEPTH(3) DEPTH(4) DEPTH(5) DEPTH(6) }
#undef ROWS
#undef DEPTH
}

INLINE REAL NAME(sum_lanes)(VECTOR whole) {
    typedef REAL quad __attribute__((vector_size(16)));
    union { VECTOR whole; quad parts[VECTOR_BYTES / 16]; } split = {whole};
    quad part = split.parts[0];
    UNROLLED(i, VECTOR_BYTES / 16 - 1) part += split.parts[i + 1];
    return sizeof(REAL) == 8 ? part[0] + part[1] : (part[0] + part[2 % (16 / sizeof(REAL))])
                                                 + (part[1] + part[3 % (16 / sizeof(REAL))]);
}

/* c (rows x columns) += a b': both are read along their rows, and the lanes are summed at the end.
   A remainder is one more vector, which overlaps the last and has those lanes cleared. */
INLINE void NAME(dot_tile)(const int rows, const int columns, const mtot_product *p, const REAL *a,
                           const REAL *b, REAL *c, const char *ahead, ptrdiff_t ahead_step) {
    typedef __typeof__((VECTOR){0} < (VECTOR){0}) mask;
    const ptrdiff_t lda = p->a_row, ldb = p->ldb, whole = p->k / LANES * LANES;
    VECTOR sums[4][REGISTERS / 5], piece[REGISTERS / 5], row, lane;
    UNROLLED(i, rows) UNROLLED(j, columns) sums[i][j] = (VECTOR){0};
    if (whole < p->k) {
        UNROLLED(i, LANES) lane[i] = (REAL)i;
        const mask kept = lane >= (REAL)(LANES - (p->k - whole));
        UNROLLED(j, columns)
            piece[j] = (VECTOR)((mask)*(const VECTOR *)(b + j * ldb + p->k - LANES) & kept);
        UNROLLED(i, rows) {
            row = (VECTOR)((mask)*(const VECTOR *)(a + i * lda + p->k - LANES) & kept);
            UNROLLED(j, columns) sums[i][j] = row * piece[j];
        }
    }
    for (const REAL *end = a + whole; a < end; a += LANES, b += LANES, ahead += ahead_step) {
        __builtin_prefetch(ahead, 0, 2);
        UNROLLED(j, columns) piece[j] = *(const VECTOR *)(b + j * ldb);
        UNROLLED(i, rows) {
            row = *(const VECTOR *)(a + i * lda);
            IN_REGISTER(row);
            UNROLLED(j, columns) sums[i][j] += row * piece[j];
        }
    }
    UNROLLED(i, rows) UNROLLED(j, columns) {
        REAL *entry = c + i * p->ldc + j;
        *entry = NAME(sum_lanes)(sums[i][j]) + (p->add ? *entry : 0);
    }
}

__attribute__((target(TARGET))) static void NAME(dot)(const mtot_product *p) {
    const REAL *a = p->a, *b = p->b;
    REAL *c = p->c;
    const ptrdiff_t most = REGISTERS / 5, depth = p->k / LANES;
    const ptrdiff_t steps = (p->m + 3) / 4 * ((p->n + most - 1) / most) * depth;
    const ptrdiff_t step = mtot_prefetch_step(p, p->upper ? steps / 2 : steps);
    const char *ahead = p->ahead;
    for (ptrdiff_t i = 0, count = 0; i < p->m; i += 4) {
        const int rows = (int)mtot_least(4, p->m - i);
        ptrdiff_t j = p->upper ? i : 0;
        for (ptrdiff_t tiles = (p->n - j + most - 1) / most; tiles > 0; tiles--) {
            const int columns = (int)((p->n - j + tiles - 1) / tiles);
            /* Without a hint, each tile fetches the next stretch of one row of b. */
            const char *next = ahead ? ahead : (const char *)(b + count * p->ldb + p->k);
            const ptrdiff_t stride = ahead ? step : VECTOR_BYTES;
#define TILE(R, C) case 8 * R + C: if (C <= REGISTERS / 5) NAME(dot_tile)( \
    R, C, p, a + i * p->a_row, b + j * p->ldb, c + i * p->ldc + j, next, stride); break;
#define TILES(R) TILE(R, 1) TILE(R, 2) TILE(R, 3) TILE(R, 4) TILE(R, 5) TILE(R, 6)
            switch (8 * rows + columns) { TILES(1) TILES(2) TILES(3) TILES(4) }
#undef TILE
#undef TILES
            ahead = ahead ? ahead + step * depth : NULL;
            count += count + 1 < p->n;
            j += columns;
        }
    }
}

#undef LANES
#undef VECTOR
#undef HALF
#undef MOST_ROWS
#undef MOST_VECTORS
#undef IS_SHORT
#undef INLINE
#undef REAL
#undef NAME
