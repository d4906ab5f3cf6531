// A jet holds the first derivatives of u at a point, and u itself if VALUES, in SIMD vectors.
//
// BS, DIM: the components of u and of x
// SLOT_TABLE, SLOTS: the slot of du_a/dx_i (of u_a for i = DIM), and the number of slots. In a
//   symmetric strain, du_a/dx_i and du_i/dx_a add up in one slot.
// WIDTH: SLOTS rounded up to 1, 2 or a multiple of 4. The lanes past SLOTS are never read.
// PACKED: whether a matrix between jets is stored as its lower triangle, not by columns

#include <stdint.h>
#include <string.h>

#define JET (DIM + VALUES)
#define INLINE static inline __attribute__((always_inline))
#define FOR(i, count) _Pragma("GCC unroll 24") for (int i = 0; i < (count); ++i)
#define VECTOR(name, size) \
  typedef double name __attribute__((vector_size(8 * (size)), aligned(8), may_alias))

static const int slots[BS][JET] = SLOT_TABLE;

// Compilers handle a vector badly if it is wider than a register, so a jet may be several.
#if WIDTH < 4 || (WIDTH == 8 && defined(__AVX512F__))
#define CHUNK WIDTH
#else
#define CHUNK 4
#endif
VECTOR(chunk, CHUNK);
typedef struct __attribute__((may_alias))
{
  chunk chunks[WIDTH / CHUNK];
} jet;

#define SLOT(x, s) (x).chunks[(s) / CHUNK][(s) % CHUNK]

// Adding to -0 changes no number, so the compiler can drop the first addition of a sum.
INLINE void reset(jet* y) { FOR(h, WIDTH / CHUNK) y->chunks[h] = -(chunk){0}; }

INLINE void axpy(jet* y, double a, const jet* x)
{
  FOR(h, WIDTH / CHUNK) y->chunks[h] += a * x->chunks[h];
}

INLINE jet jet_of(const double values[SLOTS])
{
  jet y;
  FOR(h, WIDTH / CHUNK)
  {
    chunk part = {0};
    FOR(i, CHUNK) if (h * CHUNK + i < SLOTS) part[i] = values[h * CHUNK + i];
    y.chunks[h] = part;
  }
  return y;
}

#define ENTRIES (PACKED ? SLOTS * (SLOTS + 1) / 2 : SLOTS * SLOTS)

// Return the sum of `count` columns of a matrix, each with a factor; by default the first.
INLINE jet combine(const double* matrix, int count, const int columns[], const double factors[])
{
  jet y;
  reset(&y);
  double sums[SLOTS] = {0};
  FOR(j, count)
  {
    const int s = columns ? columns[j] : j;
    if (PACKED)
      FOR(t, SLOTS)
        sums[t] += factors[j] * matrix[s < t ? t * (t + 1) / 2 + s : s * (s + 1) / 2 + t];
    else
      axpy(&y, factors[j], (const jet*)(matrix + s * SLOTS));
  }
  return PACKED ? jet_of(sums) : y;
}
