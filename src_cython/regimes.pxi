# Which kernel takes a bin.

cdef enum Regime:
    DIRECT          # the family's one kernel, or its kernel for small whole counts
    SMALL_REAL
    LARGE


cdef inline vec run_kernel(Pack* pack, Regime regime) noexcept nogil:
    if pack.family == POISSON:
        return poisson(pack)
    if pack.family == PROFILE:
        return profile(pack)
    if pack.family < PROFILE:
        return matched_moments(pack)
    if regime == DIRECT:
        return whole_count(pack)
    if regime == SMALL_REAL:
        return real_count(pack)
    if pack.family == COMPOUND:
        return compound_sum(pack)
    return contour(pack)
