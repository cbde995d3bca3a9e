/* Products too thin for BLAS, whose packing of both operands they cannot repay.
   The tiles are compiled for each instruction set below, whatever CPU builds them. */

#include <stddef.h>

#define MTOT_DEPTH 256 /* the most rows of b in one call of a broadcast kernel */
#define MTOT_SHALLOW 6 /* and of a shallow one */
#define MTOT_STREAMS 32 /* and of a streaming one */

typedef struct {
    ptrdiff_t m, n, k;
    const void *a, *b;
    void *c;
    ptrdiff_t a_row, a_step, ldb, ldc; /* in entries; a's from row to row, and along k */
    int add;                           /* to c, or else overwrite it */
    int upper;                         /* only the upper triangle is wanted */
    const char *ahead;                 /* what the caller reads next, to be fetched meanwhile */
    ptrdiff_t ahead_bytes;
    const void *shift; /* for a streaming kernel to take off each row of b, or NULL */
} mtot_product;

typedef struct {
    ptrdiff_t rows, columns; /* at least eight rows */
    const void *source;
    const double *shift, *scale; /* of each entry and of each row, or NULL */
    void *target;
    ptrdiff_t ld, shift_ld, scale_ld, target_ld;
    int single, single_target;
} mtot_block;

typedef void (*mtot_kernel)(const mtot_product *);

typedef struct {
    const char *name;
    int vector_bytes; /* 0 for no tiles at all */
    mtot_kernel broadcast[2], streaming[2], shallow[2], dot[2]; /* for float32 and float64 */
} mtot_tiles;

#if defined(__x86_64__) && defined(__GNUC__)

#define UNROLLED(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)

static inline ptrdiff_t mtot_least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

/* The bytes by which each of the inner loops' steps must advance, to cover what comes next. */
static inline ptrdiff_t mtot_prefetch_step(const mtot_product *p, ptrdiff_t steps) {
    return p->ahead ? mtot_least(128, p->ahead_bytes / (steps + 1) + 1) : 0;
}

/* Or the compiler may load the value anew for each use, take it apart, or move it about. */
#define IN_REGISTER(value) __asm__("" : "+v"(value))

#include "turn.h"

#define VECTOR_BYTES 32
#define REGISTERS 16
#define TARGET "avx2,fma"
#define REAL float
#define NAME(name) mtot_##name##_avx2_float
#include "tile_template.h"
#define REAL double
#define NAME(name) mtot_##name##_avx2_double
#include "tile_template.h"
#undef VECTOR_BYTES
#undef REGISTERS

/* The sanitized build lowers the wide tiles to AVX2, so that they are checked on any such CPU. */
#ifdef MTOT_EMULATE_AVX512
#define MTOT_WIDE_FEATURE "avx2"
#undef IN_REGISTER
#define IN_REGISTER(value)
#else
#define MTOT_WIDE_FEATURE "avx512f"
#undef TARGET
#define TARGET "avx512f,avx2,fma"
#endif

#define VECTOR_BYTES 64
#define REGISTERS 32
#define REAL float
#define NAME(name) mtot_##name##_avx512_float
#include "tile_template.h"
#define REAL double
#define NAME(name) mtot_##name##_avx512_double
#include "tile_template.h"
#undef VECTOR_BYTES
#undef REGISTERS
#undef TARGET

#define MTOT_TILES(set, bytes) {#set, bytes, \
    {mtot_broadcast_##set##_float, mtot_broadcast_##set##_double}, \
    {mtot_streaming_##set##_float, mtot_streaming_##set##_double}, \
    {mtot_shallow_##set##_float, mtot_shallow_##set##_double}, \
    {mtot_dot_##set##_float, mtot_dot_##set##_double}}

static const mtot_tiles mtot_all_tiles[] = {{"blas"}, MTOT_TILES(avx2, 32), MTOT_TILES(avx512, 64)};

static int mtot_count_usable_tiles(void) {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
    return __builtin_cpu_supports(MTOT_WIDE_FEATURE) ? 3 : 2;
}

#else

static const mtot_tiles mtot_all_tiles[] = {{"blas"}};
static int mtot_count_usable_tiles(void) { return 1; }
static void mtot_turn(const mtot_block *block) {} /* only the tiles ask for it */

#endif
