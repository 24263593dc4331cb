# Vector exp, log, pow, sin and cos for users' expressions. Unlike those of elementary.pxi they take any
# double, give C's special values, and are good to 2 ulps throughout. Rare arguments go to libm.
#
# Needs: simd/. Offers: long_log, fill_exp, fill_exp_of_product, fill_log, fill_power, fill_sine_and_cosine.

cdef extern from * nogil:
    """
    /* a * b rounded, which the compiler may not fuse into a later sum, and what the rounding took away. */
    #if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
    SIMD vec fused(vec a, vec b, vec c) {
    #if LANES == 8
        return _mm512_fmadd_pd(a, b, c);
    #elif LANES == 4
        return _mm256_fmadd_pd(a, b, c);
    #else
        return (vec){fma(a[0], b[0], c[0]), fma(a[1], b[1], c[1])};
    #endif
    }
    SIMD vec rounded_product(vec a, vec b) { return fused(a, b, splat(0.0)); }
    SIMD vec product_error(vec a, vec b, vec product) { return fused(a, b, -product); }
    #else
    /* Dekker's product, with halves cut by a mask, which cannot overflow. */
    SIMD vec leading_half(vec x) { return (vec)((vec_bits)x & 0xfffffffff8000000ULL); }
    SIMD vec rounded_product(vec a, vec b) { return a * b; }
    SIMD vec product_error(vec a, vec b, vec product) {
        vec a1 = leading_half(a), b1 = leading_half(b), a2 = a - a1, b2 = b - b1;
        return ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2;
    }
    #endif

    /* x, negated where one of the lowest bits of `source` is set. */
    SIMD vec negated_by_bit(vec x, vec source, int bit) {
        return (vec)((vec_bits)x ^ (((vec_bits)source >> bit) << 63));
    }

    /* x 2^n, for the n in the lowest bits of `source`, if both x and the result are normal. */
    SIMD vec with_exponent_raised(vec x, vec source) { return (vec)((vec_bits)x + ((vec_bits)source << 52)); }

    /* a where the lowest bit of `source` is set, and b elsewhere. */
    SIMD vec chosen_by_bit(vec source, vec a, vec b) {
    #if LANES == 8
        return where(_mm512_movepi64_mask((__m512i)((vec_bits)source << 63)), a, b);
    #elif LANES == 4
        return _mm256_blendv_pd(b, a, (vec)((vec_bits)source << 63));
    #else
        return where(-((vec_bits)source & 1), a, b);
    #endif
    }
    """
    vec rounded_product(vec a, vec b)
    vec product_error(vec a, vec b, vec product)
    vec negated_by_bit(vec x, vec source, int bit)
    vec with_exponent_raised(vec x, vec source)
    vec chosen_by_bit(vec source, vec a, vec b)
    const double SMALLEST_NORMAL "0x1p-1022"
    const double ROUNDER "0x1.8p52"  # a sum with it holds the nearest whole number in its lowest bits
    const double LOG_TWO_HEAD "0.6931471805601177"  # 40 bits, so that its products with exponents are exact
    const double LOG_TWO_TAIL "-1.7239444525614835e-13"

# Chebyshev fits (mpmath.chebyfit), for |r| < log(2)/2 and for |r| < π/4.
cdef double[12] SHORT_EXPONENTIAL = [  # exp(r), from a fit of (expm1(r) − r)/r²
    1.0, 1.0, 0.5000000000000001, 0.16666666666666669, 0.04166666666662404, 0.008333333333330055,
    0.0013888888917258759, 0.00019841269863088255, 2.4801521225986432e-05, 2.7557268406190795e-06,
    2.7620121717381933e-07, 2.51004110820149e-08,
]
cdef double[6] QUARTER_SINE = [  # (sin(r)/r − 1)/r² in r²
    -0.16666666666666666, 0.008333333333330925, -0.00019841269836722418, 2.755731608381636e-06,
    -2.5051127944014188e-08, 1.5917848524808262e-10,
]
cdef double[8] QUARTER_COSINE = [  # cos(r) in r², from a fit of (cos(r) − 1)/r²
    1.0, -0.5, 0.04166666666666664, -0.0013888888888880693, 2.4801587293630193e-05, -2.7557315544387844e-07,
    2.087588326175103e-09, -1.1367793938832811e-11,
]
cdef double[11] ATANH_TAIL = [  # (2 atanh(s) − 2s − 2s³/3)/s⁵ in s², Taylor's series
    2.0 / 5, 2.0 / 7, 2.0 / 9, 2.0 / 11, 2.0 / 13, 2.0 / 15, 2.0 / 17, 2.0 / 19, 2.0 / 21, 2.0 / 23, 2.0 / 25,
]


cdef enum:
    # One vector's steps would wait for each other, so this many vectors take each step together.
    ABREAST = 4


cdef inline void polynomials(vec* out, const vec* x, const double* coefficients, int size) noexcept nogil:
    """Horner's rule on ABREAST vectors."""
    cdef int i, k
    for k in range(ABREAST):
        out[k] = splat(coefficients[size - 1])
    for i in range(size - 2, -1, -1):
        for k in range(ABREAST):
            out[k] = out[k] * x[k] + coefficients[i]


cdef inline void exponentials(vec* out, const vec* x, const vec* rest, bint moderate) noexcept nogil:
    """exp(x + rest) on ABREAST vectors, where `rest` is about the rounding of x. `moderate` is |x| < 700."""
    cdef vec[ABREAST] shifted, r, reduced
    cdef vec head, small, n, half
    cdef int k
    for k in range(ABREAST):
        head, small = x[k], rest[k]
        if not moderate:
            small = where(less(magnitude(head), 750.0), small, 0.0)
            head = larger(-750.0, smaller(750.0, head))  # both give their second argument if it is NaN
        # x + rest = n log 2 + r
        shifted[k] = head * 1.4426950408889634 + ROUNDER
        n = shifted[k] - ROUNDER
        r[k] = (head - n * LOG_TWO_HEAD) + (small - n * LOG_TWO_TAIL)
    polynomials(reduced, r, SHORT_EXPONENTIAL, 12)
    for k in range(ABREAST):
        if moderate:
            out[k] = with_exponent_raised(reduced[k], shifted[k])
        else:  # in two steps, since 2ⁿ itself may be out of range
            n = shifted[k] - ROUNDER
            half = nearest(0.5 * n)
            out[k] = reduced[k] * power_of_two(half) * power_of_two(n - half)


cdef inline vec powers(
    vec* out, const vec* y, const vec* head, const vec* rest, bint moderate
) noexcept nogil:
    """x^y on ABREAST vectors of x ≥ 0, from log x = head + rest. Return the sum of (y log x)².

    The head alone would lose |y log x| ulps.
    """
    cdef vec[ABREAST] product, error
    cdef vec seen = splat(0.0)
    cdef int k
    for k in range(ABREAST):
        product[k] = rounded_product(y[k], head[k])
        error[k] = product_error(y[k], head[k], product[k]) + y[k] * rest[k]
        seen += product[k] * product[k]
    exponentials(out, product, error, moderate)
    for k in range(0 if moderate else ABREAST):
        out[k] = where(equal(y[k], 0.0) | equal(head[k], 0.0), 1.0, out[k])
    return seen


cdef vec long_log(vec x, vec* rest) noexcept nogil:
    """Return log x, and set `rest` to what it lacks. The two together are good to 2⁻⁶³."""
    cdef mask small = less(x, SMALLEST_NORMAL)
    cdef vec normal = where(small, x * 18014398509481984.0, x)
    cdef vec n = exponent(normal) - where(small, 54.0, 0.0)
    # log(1 + f) = 2s + 2s³/3 + ... with s = f/(2 + f). The first two terms are carried in two parts each.
    cdef vec f = mantissa(normal) - 1.0
    cdef vec below = 2.0 + f
    cdef vec inverse = ONE / below
    cdef vec s = rounded_product(f, inverse)
    cdef vec back = rounded_product(s, below)
    cdef vec s_rest = ((f - back) - product_error(s, below, back) - s * (f - (below - 2.0))) * inverse
    cdef vec square = rounded_product(s, s)
    cdef vec cube = rounded_product(square, s)
    cdef vec cube_rest = product_error(square, s, cube) + product_error(s, s, square) * s
    cdef vec third = rounded_product(cube, splat(2.0 / 3.0))
    cdef vec tail = (
        product_error(cube, splat(2.0 / 3.0), third) + cube * 3.700743415417188e-17 + cube_rest * (2.0 / 3.0)
        + 2.0 * s_rest * (1.0 + square * (1.0 + square)) + cube * square * polynomial(square, ATANH_TAIL, 11)
    )
    # Each sum has its larger term first, which makes its rounding error plain (Dekker, 1971).
    cdef vec series = 2.0 * s + third
    cdef vec total = n * LOG_TWO_HEAD + series
    tail += ((2.0 * s - series) + third) + ((n * LOG_TWO_HEAD - total) + series) + n * LOG_TWO_TAIL
    cdef vec head = total + tail
    cdef mask ordinary = less(0.0, x) & less(x, INFINITY)
    rest[0] = where(ordinary, (total - head) + tail, 0.0)
    return where(ordinary, head, where(equal(x, 0.0), -INFINITY, where(less(x, 0.0), libm.NAN, x)))


# The functions below fill n vectors, a multiple of ABREAST. They first take all arguments for moderate ones,
# and go back if their sum, or that of their squares, says otherwise: that is cheap, and it keeps a NaN.

cdef void fill_exp(vec* out, Py_ssize_t n, const vec* x) noexcept nogil:
    cdef vec[ABREAST] nothing
    cdef vec seen = splat(0.0)
    cdef Py_ssize_t group, i, k
    fill(nothing, ABREAST, seen)
    for group in range(n // ABREAST):
        i = group * ABREAST
        for k in range(ABREAST):
            seen += x[i + k] * x[i + k]
        exponentials(out + i, x + i, nothing, True)
    if not sum_lanes(seen) < 700.0 * 700.0:
        for group in range(n // ABREAST):
            i = group * ABREAST
            exponentials(out + i, x + i, nothing, False)


cdef void fill_exp_of_product(
    vec* out, Py_ssize_t n, const vec* y, const vec* head, const vec* rest
) noexcept nogil:
    cdef vec seen = splat(0.0)
    cdef Py_ssize_t group, i
    for group in range(n // ABREAST):
        i = group * ABREAST
        seen += powers(out + i, y + i, head + i, rest + i, True)
    if not sum_lanes(seen) < 700.0 * 700.0:
        for group in range(n // ABREAST):
            i = group * ABREAST
            powers(out + i, y + i, head + i, rest + i, False)


cdef void fill_log(vec* out, Py_ssize_t n, const vec* x) noexcept nogil:
    cdef vec seen = splat(0.0), least = ONE
    cdef Py_ssize_t i
    for i in range(n):
        seen += x[i]
        least = smaller(least, x[i])
        out[i] = log(x[i])
    if not sum_lanes(seen) < INFINITY or any_lane(less(least, SMALLEST_NORMAL)):
        for i in range(n):
            out[i] = long_log(x[i], &seen)


cdef void fill_power(vec* out, Py_ssize_t n, const vec* x, const vec* y) noexcept nogil:
    cdef vec[ABREAST] head, rest
    cdef Py_ssize_t group, i, k
    for group in range(n // ABREAST):
        i = group * ABREAST
        for k in range(ABREAST):
            head[k] = long_log(x[i + k], &rest[k])
        powers(out + i, y + i, head, rest, False)
    for i in range(n * LANES):
        if (<const double*>x)[i] <= 0:
            (<double*>out)[i] = libm.pow((<const double*>x)[i], (<const double*>y)[i])


cdef void fill_sine_and_cosine(vec* sine, vec* cosine, Py_ssize_t n, const vec* angle) noexcept nogil:
    cdef vec[ABREAST] quadrant, r, square, odd, even
    cdef vec seen = splat(0.0), x, turns
    cdef Py_ssize_t group, i, k
    cdef double distant
    for group in range(n // ABREAST):
        i = group * ABREAST
        for k in range(ABREAST):
            x = angle[i + k]
            seen += x * x
            # x = turns·π/2 + r, with π/2 in Cody and Waite's parts of 33 bits: exact up to 2²⁰ turns.
            quadrant[k] = x * 0.6366197723675814 + ROUNDER
            turns = quadrant[k] - ROUNDER
            r[k] = (x - turns * 1.5707963267341256) - turns * 6.077100506303966e-11
            r[k] -= turns * 2.0222662487959506e-21
            square[k] = r[k] * r[k]
        polynomials(odd, square, QUARTER_SINE, 6)
        for k in range(ABREAST):
            odd[k] = r[k] + r[k] * square[k] * odd[k]
        polynomials(even, square, QUARTER_COSINE, 8)
        for k in range(ABREAST):
            sine[i + k] = negated_by_bit(chosen_by_bit(quadrant[k], even[k], odd[k]), quadrant[k], 1)
            cosine[i + k] = negated_by_bit(chosen_by_bit(quadrant[k], -odd[k], even[k]), quadrant[k], 1)
    if not sum_lanes(seen) < 1e12:
        for i in range(n * LANES):
            distant = (<const double*>angle)[i]
            if libm.fabs(distant) > 1e6:
                (<double*>sine)[i], (<double*>cosine)[i] = libm.sin(distant), libm.cos(distant)
