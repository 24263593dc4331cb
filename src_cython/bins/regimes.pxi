# Which kernel takes a bin.
#
# Needs: closed_forms, compound, contour, pack, profile, real_counts, simd/. Offers: Regime, largest_direct,
# run_kernel.

cdef enum Regime:
    DIRECT          # the family's one kernel, or its kernel for small whole counts
    SMALL_REAL
    LARGE


cdef inline double largest_direct(Family family, Py_ssize_t rows) noexcept nogil:
    """The whole count above which the contour, whose cost does not grow with it, is the faster."""
    if family == LOG_GAMMA:  # the series cost k² a term
        return SMALLEST_CONTOUR
    if rows <= FEW:  # in registers, the recurrence is the faster as far as its range goes
        return LARGEST_RECURRENCE
    # The two were timed against each other. Hundreds of terms are mostly light, and leave the first cache.
    return 320 if rows <= 200 else 160


cdef inline vec run_kernel(Pack* pack, Regime regime) noexcept nogil:
    if pack.family == POISSON:
        return poisson(pack)
    if pack.family == PROFILE:
        return profile(pack)
    if pack.family < PROFILE:
        return matched_moments(pack)
    if regime == DIRECT:
        return whole_count(pack)
    if regime == LARGE:  # a compound Poisson has many peaks, between which a contour integral cancels
        return compound_sum(pack) if pack.family == COMPOUND else contour(pack)
    # Hankel's contour gives up on faint terms, and where the count and the shapes add up to less than 3.
    # The integral over whole counts takes anything, in about ten times as long.
    cdef vec logl = splat(0.0)
    if pack.family != COMPOUND and hankel_contour(pack, &logl):
        return logl
    return real_count(pack)
