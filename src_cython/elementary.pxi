# Inline vector versions of libm's functions, which compilers do not vectorise. Each is good to about
# 2 ulps, and returns a finite number for any finite argument in its domain, log(0) included.
# The coefficients are Chebyshev fits (mpmath.chebyfit) over the reduced ranges named beside them.

cdef double[7] ATANH = [  # (atanh(s)/s − 1)/s² in s², for |s| < 3 − 2√2
    0.3333333333333335, 0.19999999999949444, 0.14285714313126918, 0.11111105544689748,
    0.09091446216268435, 0.07665805861027504, 0.07308903576708663,
]
cdef double[11] ATAN = [  # (atan(s)/s − 1)/s² in s², for |s| < tan(π/8)
    -0.3333333333333333, 0.1999999999999548, -0.14285714284657894, 0.11111111014561013,
    -0.09090904549884611, 0.07692182535116648, -0.06664502215671447, 0.058580687568615106,
    -0.05085030492810941, 0.03921955253255129, -0.019162068915902577,
]
cdef double[8] SINE = [  # (sin(r)/r − 1)/r² in r², for |r| < π/2
    -0.16666666666666666, 0.008333333333333316, -0.00019841269841254885, 2.7557319219139183e-06,
    -2.505210761393476e-08, 1.6058977114074673e-10, -7.643963965925357e-13, 2.731365867494017e-15,
]
cdef double[8] COSINE = [  # (cos(r) − 1)/r² in r², for |r| < π/2
    -0.5, 0.04166666666666633, -0.0013888888888860542, 2.4801587292400646e-05,
    -2.755731776152069e-07, 2.087663049158218e-09, -1.146467789230149e-11, 4.627526516965407e-14,
]
cdef double[11] EXPONENTIAL = [  # (expm1(r) − r)/r² in r, for |r| < log(2)/2
    0.5, 0.1666666666666667, 0.04166666666666667, 0.00833333333332607, 0.0013888888888883703,
    0.00019841269875048905, 2.480158732571076e-05, 2.755725511097889e-06, 2.755727343657049e-07,
    2.510533724466521e-08, 2.091477283224809e-09,
]

cdef extern from *:
    const double PI "3.141592653589793"
    const double LOG_TWO "0.6931471805599453"
    const double LOG_TWO_PI "1.8378770664093453"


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


cdef inline vec log_of(vec whole, vec excess) noexcept nogil:
    """log(whole), given also excess = whole − 1: each is used where it is the more precise."""
    cdef vec power = exponent(whole)
    cdef vec f = where(equal(power, 0.0), excess, mantissa(whole) - 1.0)
    cdef vec s = f / (2.0 + f)
    cdef vec square = s * s
    return power * LOG_TWO + (f - s * (f - 2.0 * square * polynomial(square, ATANH, 7)))


cdef inline vec log(vec x) noexcept nogil:
    return log_of(x, x - 1.0)


cdef inline vec log1p(vec x) noexcept nogil:
    return log_of(1.0 + x, x)


cdef inline vec log1p_over(vec x) noexcept nogil:
    """log1p(x)/x, which is 1 at 0."""
    x = where(less(magnitude(x), 1e-30), 1e-30, x)
    return log1p(x) / x


cdef inline vec log1p_minus(vec whole, vec x) noexcept nogil:
    """log(whole) − x for whole = 1 + x, without cancellation near x = 0."""
    cdef vec s = x / (2.0 + x)
    cdef vec square = s * s
    cdef vec series = s * (2.0 * square * polynomial(square, ATANH, 7) - x)
    return where(equal(exponent(whole), 0.0), series, log(whole) - x)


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


cdef inline vec atan2(vec y, vec x) noexcept nogil:
    cdef vec low = smaller(magnitude(x), magnitude(y))
    cdef vec high = larger(magnitude(x), magnitude(y))
    cdef mask turned = less(0.41421356237309503 * high, low)
    cdef vec s = where(turned, low - high, low) / where(turned, low + high, high)
    cdef vec square = s * s
    cdef vec angle = s + s * square * polynomial(square, ATAN, 11)
    angle = where(turned, angle + 0.25 * PI, angle)
    angle = where(less(magnitude(x), magnitude(y)), 0.5 * PI - angle, angle)
    angle = where(less(x, 0.0), PI - angle, angle)
    return where(less(y, 0.0), -angle, angle)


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


cdef inline Complex complex_exp(Complex z) noexcept nogil:
    cdef Complex turn = turn_minus_one(z.im)
    return scaled(complex_of(1.0 + turn.re, turn.im), exp(z.re))


cdef inline Complex complex_expm1(Complex z) noexcept nogil:
    cdef Complex turn = turn_minus_one(z.im)
    cdef vec growth = expm1(z.re)
    return complex_of(growth + (1.0 + growth) * turn.re, (1.0 + growth) * turn.im)


cdef inline Complex complex_log1p(Complex z) noexcept nogil:
    """log(1 + z), for z away from −1."""
    return complex_of(0.5 * log1p(z.re * (2.0 + z.re) + z.im * z.im), atan2(z.im, 1.0 + z.re))
