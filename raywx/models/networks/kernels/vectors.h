/* Vectors of floats as wide as the CPU's, and the functions that the networks apply to them. */

#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif

#define INLINE static inline __attribute__((always_inline))

typedef int64_t Index;
typedef float Vector __attribute__((vector_size(4 * LANES)));
typedef float Unaligned __attribute__((vector_size(4 * LANES), aligned(4)));
typedef float Four __attribute__((vector_size(16)));
typedef int32_t Mask __attribute__((vector_size(4 * LANES)));
typedef uint32_t Bits __attribute__((vector_size(4 * LANES)));

/* The vector that starts at a float, to read or to assign. */
#define AT(pointer) (*(Unaligned *)(pointer))

static const Vector ZERO = {0};

INLINE Index smaller(Index a, Index b) { return a < b ? a : b; }

INLINE Index padded(Index count) { return (count + LANES - 1) / LANES * LANES; }

INLINE void prefetch(const float *start, Index count) {
    for (Index i = 0; i < count; i += 16) __builtin_prefetch(start + i, 0, 2);
}

INLINE float sum_lanes(Vector x) {
    union { Vector whole; Four parts[LANES / 4]; } split = {x};
    Four sum = split.parts[0];
    for (int i = 1; i < LANES / 4; i++) sum += split.parts[i];
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

/* Comparisons are false for NaN, so each one below is written to let NaN through. */

INLINE Vector replace(Vector x, Mask where, float value) {
    return (Vector)(((Mask)x & ~where) | ((Mask)(ZERO + value) & where));
}

INLINE Vector relu_gradient(Vector gradient, Vector result) {
    return (Vector)((Mask)gradient & ~(result <= 0.0f));
}

INLINE Vector relu(Vector x) { return relu_gradient(x, x); }

/* exp(x) - 1, for x cut to [-40, 40], beyond which a gate is saturated in float32.
   With x = n ln 2 + r, it is 2^n (exp(r) - 1) + 2^n - 1, which stays accurate near zero. */
INLINE Vector exp_minus_one(Vector x) {
    /* Adding 1.5 * 2^23 rounds to an integer in the low bits; 127 is the exponent's bias. */
    const float rounder = 12582912.0f + 127.0f;
    x = replace(replace(x, x > 40.0f, 40.0f), x < -40.0f, -40.0f);
    Vector shifted = x * 1.44269504f + rounder;
    Vector power = (Vector)((Bits)shifted << 23);
    Vector r = x - (shifted - rounder) * 0.693147181f;
    Vector series = r * (1.0f / 720) + 1.0f / 120;
    series = series * r + 1.0f / 24;
    series = series * r + 1.0f / 6;
    series = series * r + 0.5f;
    series = series * r + 1.0f;
    return (power * r) * series + (power - 1.0f);
}

INLINE Vector sigmoid(Vector x) { return 1.0f / (exp_minus_one(-x) + 2.0f); }

INLINE Vector hyperbolic_tangent(Vector x) {
    Vector grown = exp_minus_one(x + x);
    return grown / (grown + 2.0f);
}
