/* One vector of doubles at the width of the build, and the few operations that C has no operator for.
 *
 * Arithmetic uses the vector extensions of GCC and Clang, so the kernels write a * b + c. A scalar
 * may stand for a vector in every macro here.
 */
#ifndef MCLLH_SIMD_H
#define MCLLH_SIMD_H

#include <math.h>
#include <stdint.h>
#if defined(__x86_64__)
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

#define SIMD static inline __attribute__((always_inline))

/* The kernels are built from small functions that must not cost a call. */
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline))

/* Aligned like a double, so that a Python object may hold one. */
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef uint64_t vec_bits __attribute__((vector_size(8 * LANES)));

#define splat(x) ((x) - (vec){0})
#define lane(v, i) ((v)[i])

#if LANES == 8
typedef __mmask8 mask;
#define less(a, b) _mm512_cmp_pd_mask(splat(a), splat(b), _CMP_LT_OQ)
#define equal(a, b) _mm512_cmp_pd_mask(splat(a), splat(b), _CMP_EQ_OQ)
#define where(m, a, b) ((vec)_mm512_mask_blend_pd((mask)(m), splat(b), splat(a)))
#define any_lane(m) ((mask)(m) != 0)
#define larger(a, b) ((vec)_mm512_max_pd(splat(a), splat(b)))
#define smaller(a, b) ((vec)_mm512_min_pd(splat(a), splat(b)))
#define square_root(x) ((vec)_mm512_sqrt_pd(x))
#define sum_lanes(x) _mm512_reduce_add_pd(x)
#define largest_lane(x) _mm512_reduce_max_pd(x)
#else
typedef vec_bits mask;
#define less(a, b) ((mask)(splat(a) < splat(b)))
#define equal(a, b) ((mask)(splat(a) == splat(b)))
#define where(m, a, b) blend(m, splat(a), splat(b))
#if LANES == 4
#define blend(m, a, b) ((vec)_mm256_blendv_pd(b, a, (vec)(m)))
#define any_lane(m) (_mm256_movemask_pd((vec)(m)) != 0)
#define larger(a, b) ((vec)_mm256_max_pd(splat(a), splat(b)))
#define smaller(a, b) ((vec)_mm256_min_pd(splat(a), splat(b)))
#define square_root(x) ((vec)_mm256_sqrt_pd(x))
SIMD double sum_lanes(vec x) { return (x[0] + x[2]) + (x[1] + x[3]); }
#else
SIMD vec blend(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
SIMD int any_lane(mask m) { return (m[0] | m[1]) != 0; }
#define larger(a, b) where(less(b, a), a, b)
#define smaller(a, b) where(less(a, b), a, b)
SIMD vec square_root(vec x) { return (vec){sqrt(x[0]), sqrt(x[1])}; }
SIMD double sum_lanes(vec x) { return x[0] + x[1]; }
#endif
SIMD double largest_lane(vec x) {
    double top = x[0];
    for (int i = 1; i < LANES; i++) top = x[i] > top ? x[i] : top;
    return top;
}
#endif

SIMD vec magnitude(vec x) { return (vec)((vec_bits)x & 0x7fffffffffffffffULL); }
/* x, with its sign changed where `by` is negative. */
SIMD vec flip_sign(vec x, vec by) { return (vec)((vec_bits)x ^ ((vec_bits)by & 0x8000000000000000ULL)); }

/* x, which the compiler may not fuse with a later sum. Of two products in a sum, this picks the fused one. */
SIMD vec rounded(vec x) {
#if defined(__x86_64__)
    __asm__("" : "+v"(x));
#endif
    return x;
}

/* Not memcpy, which GCC 12 makes two narrow stores and a wide load that waits for them. */
SIMD vec load(const double *from) { return *(const vec *)from; }
SIMD void store(double *to, vec x) { *(vec *)to = x; }

/* Ask for the memory 2 kB on, which need not exist. */
#define prefetch(position) __builtin_prefetch((const void *)((uintptr_t)(position) + 2048))

/* Single loads: the gather instruction is no faster, and much slower under some microcode. */
SIMD vec gather(const double *from, const int64_t *at) {
#if LANES == 8
    return (vec){from[at[0]], from[at[1]], from[at[2]], from[at[3]],
                 from[at[4]], from[at[5]], from[at[6]], from[at[7]]};
#elif LANES == 4
    return (vec){from[at[0]], from[at[1]], from[at[2]], from[at[3]]};
#else
    return (vec){from[at[0]], from[at[1]]};
#endif
}

SIMD vec lane_numbers(void) {
    static const double numbers[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    return load(numbers);
}

/* x = mantissa(x) * 2^exponent(x) with the mantissa in [1/sqrt 2, sqrt 2), for normal x > 0. */
#define SQRT_HALF_BITS 0x3fe6a09e667f3bcdULL
SIMD vec_bits shifted_bits(vec x) { return (vec_bits)x + (0x3ff0000000000000ULL - SQRT_HALF_BITS); }
SIMD vec mantissa(vec x) { return (vec)((shifted_bits(x) & 0x000fffffffffffffULL) + SQRT_HALF_BITS); }
SIMD vec exponent(vec x) { return (vec)((shifted_bits(x) >> 52) | 0x4330000000000000ULL) - (0x1p52 + 1023); }

/* 2^n for whole n in [-1022, 1023], and the whole number nearest to x for |x| < 2^51. */
SIMD vec power_of_two(vec n) { return (vec)((vec_bits)(n + (0x1p52 + 1023)) << 52); }
SIMD vec nearest(vec x) { return (x + 0x1.8p52) - 0x1.8p52; }

#if defined(__x86_64__)
#define has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define has_avx512() \
    (has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
#else
#define has_avx2() 0
#define has_avx512() 0
#endif

#endif
