/* Small dense algebra on row-major matrices whose rows are a multiple of ALIGNED long.
 *
 * The blocks here have 8 to 200 rows, where a call to BLAS costs more than its arithmetic and
 * brings a thread pool of its own. */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum { ALIGNED = 4 };

#if defined(__GNUC__)
enum { LANES = 4 };
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(8), may_alias));
typedef int64_t LaneMask __attribute__((vector_size(LANES * sizeof(double))));
/* The greater in each lane. A NaN among the `values` stays. */
#define AT_LEAST(values, least)                                                                    \
    ((Lanes)(((LaneMask)((values) < (least)) & (LaneMask)(least)) | (~(LaneMask)((values) < (least)) & (LaneMask)(values))))
#define INLINE static inline __attribute__((always_inline))
#if defined(__clang__)
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED _Pragma("GCC unroll 16")
#endif
/* Loads that the compiler moved ahead of this would push sums out of the registers. */
#define NO_EARLY_LOADS __asm__ volatile("" ::: "memory")
#define PREFETCH(address) __builtin_prefetch((const void *)(address), 0, 2)
#else
enum { LANES = 1 };
typedef double Lanes;
#define AT_LEAST(values, least) ((values) < (least) ? (least) : (values))
#define INLINE static __forceinline
#define UNROLLED
#define NO_EARLY_LOADS
#define PREFETCH(address)
#define restrict __restrict
#endif

/* VECTORISED makes a second copy for AVX2 and FMA, chosen when the module loads, so one build runs
 * on any x86. TUNED makes that copy alone, which is the quicker to compile: ask RUNS_TUNED first.
 * Clang gives the chooser a global name, so no two VECTORISED functions may share theirs. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12 && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default")))
#define TUNED __attribute__((target("avx2,fma,bmi,bmi2")))
#define RUNS_TUNED __builtin_cpu_supports("x86-64-v3")
#elif defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && (!defined(__clang__) || __clang_major__ >= 14)
#define VECTORISED __attribute__((target_clones("fma", "default")))
#define TUNED __attribute__((target("fma")))
#define RUNS_TUNED __builtin_cpu_supports("fma")
#else
#define VECTORISED
#define TUNED
#define RUNS_TUNED 1
#endif

typedef ptrdiff_t Size;
typedef enum { ASSIGN, ADD, SUBTRACT } Update;

INLINE Size padded(Size count) { return (count + ALIGNED - 1) / ALIGNED * ALIGNED; }

/* A model's arrays have left the caches by the next call, and are read once from end to end. So
 * rows of this many entries ask for the `bytes` that lie `ahead` of those in use. */
enum { LONG_ROW = 1024, CACHE_LINE = 64 };

INLINE void fetch_ahead(const void *in_use, size_t bytes, size_t ahead)
{
    UNROLLED for (size_t offset = 0; offset < bytes; offset += CACHE_LINE)
        PREFETCH((uintptr_t)in_use + ahead + offset);
}

/* One tile of c = a b, held in registers. `rows` and `columns` must be constants, with at most 48
 * entries. A single row would wait for each sum, so it keeps two and alternates. */
INLINE void multiply_tile(int rows, int columns, Size depth, const double *a, Size a_stride,
                          const double *b, Size b_stride, double *c, Size c_stride, Update update)
{
    const int vectors = columns / LANES, chains = rows == 1 && columns <= 16 ? 2 : 1;
    Lanes sums[48 / LANES], zero = {0};
    UNROLLED for (int i = 0; i < chains * rows * vectors; i++)
        sums[i] = zero;
    Size k = 0;
    for (; chains == 2 && k + 2 <= depth; k += 2)
        UNROLLED for (int j = 0; j < vectors; j++) {
            sums[j] += a[k] * ((const Lanes *)(b + k * b_stride))[j];
            sums[vectors + j] += a[k + 1] * ((const Lanes *)(b + (k + 1) * b_stride))[j];
        }
    for (; k < depth; k++) {
        const Lanes *row = (const Lanes *)(b + k * b_stride);
        /* Twelve sums leave registers for two vectors of the row. The third is read anew each time. */
        Lanes kept[] = {row[0], row[vectors > 1]};
        UNROLLED for (int i = 0; i < rows; i++) {
            UNROLLED for (int j = 0; j < vectors; j++)
                sums[i * vectors + j] += a[i * a_stride + k] * (j < 2 ? kept[j] : row[j]);
            if (rows * vectors > 8)
                NO_EARLY_LOADS;
        }
    }
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < vectors; j++) {
            Lanes *target = (Lanes *)(c + i * c_stride) + j;
            Lanes sum = sums[i * vectors + j];
            if (chains == 2)
                sum += sums[vectors + j];
            if (update == ADD)
                sum += *target;
            if (update == SUBTRACT)
                sum = *target - sum;
            *target = sum;
        }
}

/* c = a b, c += a b or c -= a b, for a of rows x depth and b of depth x columns. */
INLINE void multiply_inline(Size rows, Size columns, Size depth, const double *a, Size a_stride,
                            const double *b, Size b_stride, double *c, Size c_stride, Update update)
{
#define TILE(height, width)                                                                        \
    multiply_tile(height, width, depth, a + i * a_stride, a_stride, b + j, b_stride,               \
                  c + i * c_stride + j, c_stride, update)
    Size tall = rows / 4 * 4, i, j;
    for (j = 0; j < columns && tall;) {
        Size left = columns - j, width = left >= 12 && left != 16 ? 12 : left >= 8 ? 8 : 4;
        for (i = 0; i < tall; i += 4) {
            if (width == 12)
                TILE(4, 12);
            else if (width == 8)
                TILE(4, 8);
            else
                TILE(4, 4);
        }
        j += width;
    }
    for (i = tall; i < rows; i++) {
        for (j = 0; j + 32 <= columns; j += 32) {
            for (Size k = 0; columns >= LONG_ROW && k < depth; k++)
                fetch_ahead(b + k * b_stride + j, 32 * sizeof(double), 512);
            TILE(1, 32);
        }
        for (; j + 16 <= columns; j += 16)
            TILE(1, 16);
        if (columns - j == 12)
            TILE(1, 12);
        else if (columns - j == 8)
            TILE(1, 8);
        else if (columns - j == 4)
            TILE(1, 4);
    }
#undef TILE
}

/* The same as a call, for sizes that are not known to the compiler. */
void multiply(Size rows, Size columns, Size depth, const double *a, Size a_stride, const double *b,
              Size b_stride, double *c, Size c_stride, Update update);

INLINE double dot(const double *a, const double *b, Size count)
{
    Lanes sums = {0};
    Size i = 0;
    for (; i + LANES <= count; i += LANES)
        sums += *(const Lanes *)(a + i) * *(const Lanes *)(b + i);
    double sum = 0;
    UNROLLED for (int lane = 0; lane < LANES; lane++)
        sum += ((double *)&sums)[lane];
    for (; i < count; i++)
        sum += a[i] * b[i];
    return sum;
}

/* The interval of the increasing `nodes` that holds `at`; the first or last one beyond them. */
INLINE Size interval_of(const double *nodes, Size count, double at)
{
    Size interval = 0;
    for (Size span = count - 1; span > 1; span -= span / 2)
        interval += nodes[interval + span / 2] < at ? span / 2 : 0;
    return interval;
}

/* The first of the `points` nodes around an interval. */
INLINE Size stencil_start(Size interval, Size count, Size points)
{
    Size first = interval - (points / 2 - 1);
    first = first > count - points ? count - points : first;
    return first < 0 ? 0 : first;
}

/* Hands out pieces of one allocation, each on a cache line of its own. */
typedef struct {
    double *start;
    Size used;
} Workspace;

/* Returns NULL while `start` is, so that a first pass can measure what is needed. */
INLINE double *reserve(Workspace *space, Size count)
{
    size_t aligned = ((size_t)space->start + 63) / 64 * 64;
    double *piece = space->start ? (double *)aligned + space->used : NULL;
    space->used += (count + 7) / 8 * 8;
    return piece;
}

INLINE size_t workspace_bytes(const Workspace *space) { return space->used * sizeof(double) + 64; }
