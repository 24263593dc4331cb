"""The kernels, built for any processor."""

include "kernels.pxi"


cdef extern from "simd/simd.h":
    bint has_avx2()
    bint has_avx512()


def supported_builds():
    """Return the names of the builds that this processor and its system can run, the fastest first."""
    return ["avx512"] * <int>(has_avx512() != 0) + ["avx2"] * <int>(has_avx2() != 0) + ["portable"]
