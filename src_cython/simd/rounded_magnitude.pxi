# The even part of an interpolation, which the model evaluates and the search for other maxima follows.
#
# Needs: nothing. Offers: rounded_magnitude.

from libc cimport math


cdef inline double rounded_magnitude(
    double alpha, double blend, double* first, double* second
) noexcept nogil:
    """|α|, rounded off inside ±blend with two continuous derivatives, as in HistFactory and Combine."""
    if math.fabs(alpha) >= blend:
        first[0], second[0] = math.copysign(1.0, alpha), 0.0
        return math.fabs(alpha)
    cdef double u = alpha / blend, square = u * u
    first[0] = 0.25 * u * (15.0 + square * (9.0 * square - 20.0))
    second[0] = 0.25 * (15.0 + square * (45.0 * square - 60.0)) / blend
    return 0.125 * blend * square * (15.0 + square * (3.0 * square - 10.0))
