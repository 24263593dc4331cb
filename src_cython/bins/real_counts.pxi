# Small real counts from whole ones, where Hankel's contour gives up.
# With n = ⌊k⌋ + 2 and f = n − k,
#     λ⁻ᶠ = ∫ sᶠ⁻¹ exp(−sλ) ds / Γ(f)
# turns E[λᵏ exp(−λ)] into an integral of the probability of n at all weights times 1 + s. The integrand is
# positive and, in v = log s, analytic for |Im v| < π/2: at a step of ¼ the trapezoid rule is good to 2e-15.
# Outside the range that the weights set, both tails are plain powers of s, and v runs exponentially there.
#
# Needs: compound, pack, recurrence, series, simd/. Offers: whole_count, real_count.

cdef extern from *:
    const double LARGEST_LOG_BOOST "160.0"  # beyond it θ/(1 + θ) is 1, and only log θ still moves


cdef vec whole_count(Pack* pack) noexcept nogil:
    if pack.family == GAMMA:
        return gamma_recurrence(pack)
    if pack.family == PAIR:
        return pair_recurrence(pack)
    if pack.family == LOG_GAMMA:
        return log_gamma_series(pack)
    return compound_series(pack)


cdef vec real_count(Pack* pack) noexcept nogil:
    cdef Py_ssize_t rows = pack.rows, j, node
    cdef Pack whole = pack[0]
    whole.mean, whole.scale = pack.work, pack.work + rows
    whole.gradient, whole.shape_gradient = pack.work + 2 * rows, pack.work + 3 * rows
    whole.second, whole.work = whole.shape_gradient, pack.work + 4 * rows
    whole.k = nearest(pack.k)
    whole.k += where(less(pack.k, whole.k), 1.0, 2.0)
    cdef vec fraction = whole.k - pack.k

    cdef vec lightest = splat(1.0), size
    for j in range(rows):
        size = where(less(0.0, pack.scale[j]), pack.scale[j], pack.mean[j])
        lightest = smaller(lightest, where(less(0.0, size), size, 1.0))
        pack.gradient[j] = pack.shape_gradient[j] = whole.shape_gradient[j] = splat(0.0)
    cdef vec first = -log(whole.k + bin_total(pack, pack.mean)) - 3.0
    cdef vec last = smaller(7.0 - log(-bin_max(pack, -lightest)), LARGEST_LOG_BOOST)
    cdef double step = 0.25

    cdef vec top = splat(NEVER), total = splat(0.0), u, v, left, right, boost, summand, keep, weight
    cdef mask running = less(0.0, pack.k)
    for node in range(8000):
        u = first - 7.25 + step * node
        left, right = exp(0.5 * (first - u)), exp(0.5 * (u - last))
        v = u - left + right
        whole.log_excess = larger(v - LARGEST_LOG_BOOST, 0.0)
        boost = 1.0 + exp(smaller(v, LARGEST_LOG_BOOST))
        for j in range(rows):
            whole.mean[j], whole.scale[j] = boost * pack.mean[j], boost * pack.scale[j]
        summand = where(less(v, 0.0), fraction * v, -pack.k * v) - whole.k * log1p(exp(-magnitude(v)))
        summand += log(1.0 + 0.5 * (left + right)) + whole_count(&whole)
        summand = where(running, summand, NEVER)
        keep = exp(smaller(top - summand, 0.0))
        top = larger(top, summand)
        summand = exp(summand - top)
        total = total * keep + summand
        weight = summand
        if pack.wanted != VALUE:
            weight = summand * boost
            for j in range(rows):
                pack.gradient[j] = pack.gradient[j] * keep + weight * whole.gradient[j]
                size = weight * boost if pack.wanted == HESSIAN else weight
                pack.shape_gradient[j] = pack.shape_gradient[j] * keep + size * whole.shape_gradient[j]
        running = running & (less(u, last - 4.0) | less(1e-18, weight))
        if not any_lane(running):
            break
    for j in range(rows):
        pack.second[j] = pack.shape_gradient[j] / total
        pack.gradient[j] /= total
        pack.shape_gradient[j] /= total
    cdef vec constant = log_factorial(whole.k) - log_factorial(fraction - 1.0) - log_factorial(pack.k)
    return top + log(total * step) + constant
