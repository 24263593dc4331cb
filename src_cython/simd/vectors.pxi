# The vector type.
#
# Needs: nothing. Offers: vec, mask, LANES and their operations.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t


cdef extern from "simd/simd.h" nogil:
    # Cython takes these for scalars, and passes their operators through to C.
    ctypedef double vec
    ctypedef int mask
    enum:
        LANES
    const vec ONE "splat(1.0)"  # for ONE / x: Cython would cast a plain 1.0, which C refuses
    vec splat(double x)
    double lane(vec x, Py_ssize_t i)
    mask less(vec a, vec b)
    mask equal(vec a, vec b)
    vec where(mask condition, vec a, vec b)
    bint any_lane(mask condition)
    vec larger(vec a, vec b)
    vec smaller(vec a, vec b)
    vec square_root(vec x)
    vec magnitude(vec x)
    vec flip_sign(vec x, vec by)
    vec rounded(vec x)
    double sum_lanes(vec x)
    double largest_lane(vec x)
    vec load(const double* source)
    void store(double* target, vec x)
    void prefetch(const double* position)
    vec gather(const double* source, const int64_t* at)
    vec lane_numbers()
    vec mantissa(vec x)
    vec exponent(vec x)
    vec power_of_two(vec n)
    vec nearest(vec x)
