/* Vectors of floats as wide as the CPU's, and the functions that the networks apply to them. */

#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 16
#define FIRST_HALVES 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define SECOND_HALVES 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#elif defined(__AVX__)
#define LANES 8
#define FIRST_HALVES 0, 8, 1, 9, 2, 10, 3, 11
#define SECOND_HALVES 4, 12, 5, 13, 6, 14, 7, 15
#else
#define LANES 4
#define FIRST_HALVES 0, 4, 1, 5
#define SECOND_HALVES 2, 6, 3, 7
#endif

#if defined(__clang__)
#define INTERLEAVE(a, b, halves) __builtin_shufflevector(a, b, halves)
#else
#define INTERLEAVE(a, b, halves) __builtin_shuffle(a, b, (Mask){halves})
#endif

#define UNROLLED _Pragma("GCC unroll 16")
#define INLINE static inline __attribute__((always_inline))

typedef int64_t Index;
typedef float Vector __attribute__((vector_size(4 * LANES)));
typedef float Unaligned __attribute__((vector_size(4 * LANES), aligned(4)));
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

/* Load a vector that is used several times. GCC would otherwise read it again for each use. */
INLINE Vector load_once(const float *source) {
    Vector x = AT(source);
#if defined(__AVX__)
    __asm__("" : "+v"(x));
#endif
    return x;
}

/* The first `count` floats as a vector, with zeros after them. */
INLINE Vector load_part(const float *source, Index count) {
    if (count >= LANES) return AT(source);
#if defined(__AVX512F__)
    return (Vector)_mm512_maskz_loadu_ps((1u << count) - 1, source);
#else
    Vector x = ZERO;
    memcpy(&x, source, count * sizeof(float));
    return x;
#endif
}

INLINE void store_part(float *target, Vector x, Index count) {
    if (count >= LANES) AT(target) = x;
#if defined(__AVX512F__)
    else _mm512_mask_storeu_ps(target, (1u << count) - 1, (__m512)x);
#else
    else memcpy(target, &x, count * sizeof(float));
#endif
}

/* Transpose a square of floats in registers. */
INLINE void transpose_square(Vector square[LANES]) {
    UNROLLED for (int round = 1; round < LANES; round *= 2) {
        Vector mixed[LANES];
        UNROLLED for (int i = 0; i < LANES / 2; i++) {
            mixed[2 * i] = INTERLEAVE(square[i], square[i + LANES / 2], FIRST_HALVES);
            mixed[2 * i + 1] = INTERLEAVE(square[i], square[i + LANES / 2], SECOND_HALVES);
        }
        UNROLLED for (int i = 0; i < LANES; i++) square[i] = mixed[i];
    }
}

/* Comparisons are false for NaN, so each one below is written to let NaN through. */

INLINE Vector replace(Vector x, Mask where, float value) {
    return (Vector)(((Mask)x & ~where) | ((Mask)(ZERO + value) & where));
}

INLINE Vector clamp(Vector x, float low, float high) {
#if defined(__AVX512F__) /* these return their second argument if it is NaN */
    return (Vector)_mm512_min_ps(_mm512_set1_ps(high), _mm512_max_ps(_mm512_set1_ps(low), x));
#else
    return replace(replace(x, x > high, high), x < low, low);
#endif
}

INLINE int any(Mask where) {
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask((__m512i)where, (__m512i)where) != 0;
#else
    int found = 0;
    UNROLLED for (int i = 0; i < LANES; i++) found |= where[i];
    return found;
#endif
}

INLINE Vector relu_gradient(Vector gradient, Vector result) {
    return (Vector)((Mask)gradient & ~(result <= 0.0f));
}

INLINE Vector relu(Vector x) {
#if defined(__AVX512F__)
    return (Vector)_mm512_max_ps(ZERO, x);
#else
    return relu_gradient(x, x);
#endif
}

/* exp(x) - 1, for x cut to [-40, 40], beyond which a gate is saturated in float32.
   With x = n ln 2 + r, it is 2^n (exp(r) - 1) + 2^n - 1, which stays accurate near zero. */
INLINE Vector exp_minus_one(Vector x) {
    /* Adding 1.5 * 2^23 rounds to an integer in the low bits; 127 is the exponent's bias. */
    const float rounder = 12582912.0f + 127.0f;
    x = clamp(x, -40.0f, 40.0f);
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
