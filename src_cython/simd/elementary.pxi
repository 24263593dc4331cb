# Inline vector versions of libm's functions, which compilers do not vectorise. Each is good to about
# 2 ulps, and returns a finite number for any finite argument in its domain, log(0) included.
# The coefficients are Chebyshev fits (mpmath.chebyfit) over the reduced ranges named beside them. They are
# C constants, which the compiler need not keep in registers or copy to the stack.
#
# Needs: vectors. Offers: Reduced, Complex, polynomial, atanh_series, reduce_log, finish_log, log_of, log,
# log1p, log1p_over, log1p_minus, exp, expm1, expm1_over, complex_of, times, scaled, over_one_plus,
# complex_exp, complex_expm1, complex_series, complex_log1p.

cdef extern from *:
    """
    /* (atanh(s)/s − 1)/s² in s², for |s| < 3 − 2√2 */
    static const double ATANH[7] = {
        0.3333333333333335, 0.19999999999949444, 0.14285714313126918, 0.11111105544689748,
        0.09091446216268435, 0.07665805861027504, 0.07308903576708663,
    };
    /* (atan(s)/s − 1)/s² in s², for |s| < tan(π/8) */
    static const double ATAN[11] = {
        -0.3333333333333333, 0.1999999999999548, -0.14285714284657894, 0.11111111014561013,
        -0.09090904549884611, 0.07692182535116648, -0.06664502215671447, 0.058580687568615106,
        -0.05085030492810941, 0.03921955253255129, -0.019162068915902577,
    };
    /* (sin(r)/r − 1)/r² in r², for |r| < π/2 */
    static const double SINE[8] = {
        -0.16666666666666666, 0.008333333333333316, -0.00019841269841254885, 2.7557319219139183e-06,
        -2.505210761393476e-08, 1.6058977114074673e-10, -7.643963965925357e-13, 2.731365867494017e-15,
    };
    /* (cos(r) − 1)/r² in r², for |r| < π/2 */
    static const double COSINE[8] = {
        -0.5, 0.04166666666666633, -0.0013888888888860542, 2.4801587292400646e-05,
        -2.755731776152069e-07, 2.087663049158218e-09, -1.146467789230149e-11, 4.627526516965407e-14,
    };
    /* (expm1(r) − r)/r² in r, for |r| < log(2)/2 */
    static const double EXPONENTIAL[11] = {
        0.5, 0.1666666666666667, 0.04166666666666667, 0.00833333333332607, 0.0013888888888883703,
        0.00019841269875048905, 2.480158732571076e-05, 2.755725511097889e-06, 2.755727343657049e-07,
        2.510533724466521e-08, 2.091477283224809e-09,
    };
    """
    const double ATANH[7]
    const double ATAN[11]
    const double SINE[8]
    const double COSINE[8]
    const double EXPONENTIAL[11]
    const double PI "3.141592653589793"
    const double LOG_TWO "0.6931471805599453"
    const double LOG_TWO_PI "1.8378770664093453"


cdef enum:
    BATCH = 4  # complex logarithms that are taken side by side, since one alone waits for its own steps
    POWERS = 16  # of a complex power series


cdef struct Reduced:
    # The argument of a logarithm as 2ⁿ (1 + f), with s = f/(2 + f).
    vec power
    vec f
    vec s


cdef struct Complex:
    vec re
    vec im


cdef inline vec polynomial(vec x, const double* coefficients, int size) noexcept nogil:
    """Horner's rule in x², on the odd and the even powers side by side, to halve the latency."""
    cdef vec square = x * x
    cdef vec last = splat(coefficients[size - 1])
    cdef vec other = splat(coefficients[size - 2])
    cdef int i
    for i in range(size - 3, -1, -2):
        last = last * square + coefficients[i]
    for i in range(size - 4, -1, -2):
        other = other * square + coefficients[i]
    if size % 2:
        return other * x + last
    return last * x + other


cdef inline vec atanh_series(vec square) noexcept nogil:
    """The polynomial ATANH by Estrin's scheme, since most kernels end up waiting for a logarithm."""
    cdef vec fourth = square * square
    cdef vec low = (ATANH[0] + ATANH[1] * square) + (ATANH[2] + ATANH[3] * square) * fourth
    return low + ((ATANH[4] + ATANH[5] * square) + ATANH[6] * fourth) * (fourth * fourth)


cdef inline Reduced reduce_log(vec whole, vec excess) noexcept nogil:
    """The first half of log(whole), given also excess = whole − 1, which near 0 has more digits."""
    cdef Reduced x
    x.power = exponent(whole)
    x.f = where(equal(x.power, 0.0), excess, mantissa(whole) - 1.0)
    x.s = x.f / (2.0 + x.f)
    return x


cdef inline vec log_remainder(Reduced x) noexcept nogil:
    """f − log1p(f), from log1p(f) = 2 atanh(s) and 2s = f − sf."""
    cdef vec square = x.s * x.s
    return x.s * (x.f - 2.0 * square * atanh_series(square))


cdef inline vec finish_log(Reduced x) noexcept nogil:
    return x.power * LOG_TWO + (x.f - log_remainder(x))


cdef inline vec log_of(vec whole, vec excess) noexcept nogil:
    """log(whole), given also excess = whole − 1."""
    return finish_log(reduce_log(whole, excess))


cdef inline vec log(vec x) noexcept nogil:
    return log_of(x, x - 1.0)


cdef inline vec log1p(vec x) noexcept nogil:
    return log_of(1.0 + x, x)


cdef inline vec log1p_over(vec x) noexcept nogil:
    """log1p(x)/x, which is 1 at 0."""
    x = where(less(magnitude(x), 1e-30), 1e-30, x)
    return log1p(x) / x


cdef inline vec log1p_minus(vec whole, vec x) noexcept nogil:
    """log(whole) − x for whole = 1 + x, without cancellation near x = 0, where f − x below is exactly 0."""
    cdef Reduced reduced = reduce_log(whole, x)
    return (reduced.power * LOG_TWO + (reduced.f - x)) - log_remainder(reduced)


cdef inline vec reduced_expm1(vec x, vec* power) noexcept nogil:
    """Return expm1(r) and set power = 2ⁿ, where x = n log 2 + r. Below −600, x counts as −600."""
    x = smaller(larger(x, -600.0), 700.0)
    cdef vec n = nearest(x * 1.4426950408889634)
    cdef vec r = (x - n * 0.693147175014019) - n * 5.5459262969660605e-09  # Cody and Waite's two parts
    power[0] = power_of_two(n)
    return r + r * r * polynomial(r, EXPONENTIAL, 11)


cdef inline vec exp(vec x) noexcept nogil:
    """exp(x), flushed to 0 well above the subnormal numbers, on which arithmetic is slow."""
    cdef vec power
    cdef vec small = reduced_expm1(x, &power)
    return where(less(x, -600.0), 0.0, power * small + power)


cdef inline vec expm1(vec x) noexcept nogil:
    cdef vec power
    cdef vec small = reduced_expm1(x, &power)
    return power * small + (power - 1.0)


cdef inline vec expm1_over(vec x) noexcept nogil:
    """expm1(x)/x, which is 1 at 0."""
    x = where(less(magnitude(x), 1e-30), 1e-30, x)
    return expm1(x) / x


cdef inline Complex complex_of(vec re, vec im) noexcept nogil:
    cdef Complex z
    z.re = re
    z.im = im
    return z


cdef inline Complex times(Complex a, Complex b) noexcept nogil:
    return complex_of(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


cdef inline Complex scaled(Complex z, vec factor) noexcept nogil:
    return complex_of(z.re * factor, z.im * factor)


cdef inline Complex over_one_plus(Complex z) noexcept nogil:
    """1/(1 + z)."""
    cdef vec re = 1.0 + z.re
    return scaled(complex_of(re, -z.im), ONE / (re * re + z.im * z.im))


cdef inline Complex turn_minus_one(vec angle) noexcept nogil:
    """exp(i·angle) − 1, from the half angle, which needs no choice of quadrant."""
    cdef vec n = nearest(angle * 0.15915494309189535)
    cdef vec half = 0.5 * ((angle - n * 6.283185303211212) - n * 3.968374318722162e-09)
    half = smaller(larger(half, -1.6), 1.6)  # an angle above 1e16 has no digits left, but stays bounded
    cdef vec square = half * half
    cdef vec sine = half + half * square * polynomial(square, SINE, 8)
    cdef vec cosine = 1.0 + square * polynomial(square, COSINE, 8)
    return complex_of(-2.0 * sine * sine, 2.0 * sine * cosine)


cdef inline void complex_exp(Complex* z) noexcept nogil:
    """Replace BATCH numbers by their exponentials."""
    cdef Complex turn
    cdef int n
    for n in range(BATCH):
        z[n].re = exp(z[n].re)
    for n in range(BATCH):
        turn = turn_minus_one(z[n].im)
        z[n] = complex_of(z[n].re + z[n].re * turn.re, z[n].re * turn.im)


cdef void complex_expm1(Complex* z) noexcept nogil:
    """Replace BATCH numbers by exp(z) − 1."""
    cdef Complex turn
    cdef int n
    for n in range(BATCH):
        z[n].re = expm1(z[n].re)
    for n in range(BATCH):
        turn = turn_minus_one(z[n].im)
        z[n] = complex_of(z[n].re + (1.0 + z[n].re) * turn.re, (1.0 + z[n].re) * turn.im)


cdef inline void complex_series(const vec* coefficients, const Complex* z, Complex* result) noexcept nogil:
    """Σ coefficients[m − 1] zᵐ for BATCH numbers, by Goertzel's rule, which has half the work of Horner's."""
    cdef vec[BATCH] trace, norm, last, before
    cdef int m, n
    for n in range(BATCH):
        trace[n], norm[n] = 2.0 * z[n].re, z[n].re * z[n].re + z[n].im * z[n].im
        last[n], before[n] = coefficients[POWERS - 1], splat(0.0)
    for m in range(POWERS - 2, -1, -1):
        for n in range(BATCH):
            last[n], before[n] = trace[n] * last[n] + rounded(coefficients[m] - norm[n] * before[n]), last[n]
    for n in range(BATCH):
        result[n] = complex_of(z[n].re * last[n] - norm[n] * before[n], z[n].im * last[n])


cdef inline void complex_log1p(Complex* z) noexcept nogil:
    """Replace BATCH numbers by log(1 + z), for z away from −1: first all divisions, then all series."""
    cdef vec[BATCH] power, modulus, eighths, tangent
    cdef vec x, y, f, cosine, sine
    cdef Reduced reduced
    cdef mask turned
    cdef int n
    for n in range(BATCH):
        f = z[n].re * (2.0 + z[n].re) + z[n].im * z[n].im
        reduced = reduce_log(1.0 + f, f)
        power[n], modulus[n] = reduced.power, reduced.s
    for n in range(BATCH):
        # Turn 1 + z back by the nearest multiple of π/4, whose cosine and sine are 0 or ±1 up to a factor.
        x, y = 1.0 + z[n].re, magnitude(z[n].im)
        turned = less(0.41421356237309503 * magnitude(x), y)
        cosine = flip_sign(where(less(2.414213562373095 * magnitude(x), y), 0.0, 1.0), x)
        sine = where(turned, 1.0, 0.0)
        eighths[n] = 2.0 - cosine * (2.0 - sine)
        tangent[n] = (y * cosine - x * sine) / (x * cosine + y * sine)
    for n in range(BATCH):
        x = modulus[n] * modulus[n]
        z[n].re = (power[n] * (0.5 * LOG_TWO) + modulus[n]) + modulus[n] * x * polynomial(x, ATANH, 7)
    for n in range(BATCH):
        x = tangent[n] * tangent[n]
        y = (eighths[n] * (0.25 * PI) + tangent[n]) + tangent[n] * x * polynomial(x, ATAN, 11)
        z[n].im = flip_sign(y, z[n].im)
