// A jet holds the first derivatives of u at a point, and u itself if VALUES, in one SIMD vector.
//
// BS, DIM: the components of u and of x
// SLOT_TABLE, SLOTS: the slot of du_a/dx_i (of u_a for i = DIM), and the number of slots. In a
//   symmetric strain, du_a/dx_i and du_i/dx_a add up in one slot.
// WIDTH: SLOTS rounded up to a power of 2. The lanes past SLOTS are never read.

#include <stdint.h>
#include <string.h>

#define JET (DIM + VALUES)
#define INLINE static inline __attribute__((always_inline))
#define FOR(i, count) _Pragma("GCC unroll 24") for (int i = 0; i < (count); ++i)

typedef double jet __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

// Adding to -0 changes no number, so the compiler can drop the first addition of a sum.
#define ZERO (-(jet){0})

static const int slots[BS][JET] = SLOT_TABLE;
