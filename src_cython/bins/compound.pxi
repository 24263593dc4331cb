# The exact compound Poisson for equal weights: the count is Poisson with mean Σ N·w, and each term's N is
# Poisson with mean a/w. With heavy weights it has many peaks and deep gaps between them, where a contour
# integral would cancel, so both ways here sum positive parts, in logarithms.
#
# Needs: pack, simd/. Offers: compound_series, compound_sum.

cdef enum:
    LARGEST_COMPOUND = 1000

cdef extern from *:
    const double NEVER "(-1e290)"  # the log of a probability of 0, which can still be added to


cdef inline vec log_or_never(vec x) noexcept nogil:
    return where(less(0.0, x), log(x), NEVER)


cdef vec compound_series(Pack* pack) noexcept nogil:
    """Panjer's recursion for a whole count, in O(k²): z ∂K/∂z = Σ a·Pois(m − 1; w) zᵐ."""
    cdef Py_ssize_t longest = <Py_ssize_t>largest_lane(pack.k)
    cdef vec* rate = pack.work
    cdef vec* table = rate + longest + 2
    cdef vec* back = table + longest + 2
    cdef vec* factorial = back + longest + 2
    cdef vec* log_mean = factorial + longest + 2
    cdef vec* log_weight = log_mean + pack.rows
    cdef vec log_zero = splat(0.0), total = splat(0.0), top, part
    cdef Py_ssize_t i, j, m
    for j in range(pack.rows):
        log_zero += pack.mean[j] * expm1_over(-pack.scale[j])
        total += pack.mean[j] + pack.scale[j]
    # Tilting z keeps the logarithms, and so their rounding, small where the count is likely.
    cdef vec tilt = log(larger(pack.k, 1.0) / bin_sum(pack, total))
    for j in range(pack.rows):
        log_mean[j] = log_or_never(pack.mean[j]) - pack.scale[j] + tilt
        log_weight[j] = log_or_never(pack.scale[j]) + tilt

    table[0] = factorial[0] = splat(0.0)
    for i in range(1, longest + 1):
        factorial[i] = log_factorial(splat(<double>i))
        top, total = splat(2.0 * NEVER), splat(0.0)
        for j in range(pack.rows):
            top = larger(top, log_mean[j] + <double>(i - 1) * log_weight[j])
        top = bin_max(pack, top)
        for j in range(pack.rows):
            total += exp(smaller(log_mean[j] + <double>(i - 1) * log_weight[j] - top, 0.0))
        rate[i] = top + log(bin_sum(pack, total)) - factorial[i - 1]
        top, total = rate[i], splat(0.0)
        for m in range(1, i):
            top = larger(top, rate[m] + table[i - m])
        for m in range(1, i + 1):
            total += exp(rate[m] + table[i - m] - top)
        table[i] = top + log(total * (1.0 / i))
    look_back(table, pack.k, longest, back, NEVER)

    if pack.wanted != VALUE:
        for j in range(pack.rows):
            pack.gradient[j] = splat(0.0)
            pack.shape_gradient[j] = -expm1_over(-pack.scale[j])
            for m in range(longest + 1):
                top = <double>m * log_weight[j] - pack.scale[j] - factorial[m] - back[0]
                part = exp(smaller(top + back[m + 1] + tilt, 300.0))
                pack.gradient[j] += part - exp(smaller(top + back[m], 300.0))
                pack.shape_gradient[j] += part * (1.0 / (m + 1))
    return back[0] - pack.k * tilt - bin_sum(pack, log_zero)


cdef vec compound_sum(Pack* pack) noexcept nogil:
    """Σ Pois(N; μ) Pois(k; x + N w) for one compound term, at any count and a cost independent of it.

    The summand is log-concave in N. Where its peak is wide, every few N are enough: at a stride of a third
    of the width the trapezoid rule is exact to exp(−2π²·9).
    """
    cdef vec k = pack.k, exact = splat(0.0), mean = splat(0.0)
    cdef Py_ssize_t j, _
    for j in range(pack.rows):
        exact += where(less(0.0, pack.scale[j]), 0.0, pack.mean[j])
        mean += where(less(0.0, pack.scale[j]), pack.mean[j], 0.0)
    exact, mean = bin_sum(pack, exact), bin_sum(pack, mean)
    cdef vec w = bin_total(pack, pack.scale)
    cdef mask compound = less(0.0, mean)
    cdef vec events = where(compound, mean / larger(w, 1e-300), 1.0)
    w = where(compound, w, 0.0)

    # The peak, where log(μ/(N + ½)) + w (k/(x + N w) − 1) = 0, by bisection of log N.
    cdef vec low = splat(0.25), high = larger(events, where(compound, k / larger(w, 1e-100), 0.0)) + 1.0, peak
    cdef mask rising
    for _ in range(56):
        peak = square_root(low * high)
        rising = less(log((peak + 0.5) / events), w * (k / (exact + peak * w) - 1.0))
        low, high = where(rising, peak, low), where(rising, high, peak)
    cdef vec rate = exact + peak * w
    cdef vec width = ONE / square_root(ONE / (peak + 1.0) + k * (w / rate) * (w / rate))
    cdef vec stride = larger(nearest(width * (1.0 / 3.0) - 0.5), 1.0)
    peak = where(less(peak, 1e15), nearest(peak), peak)
    peak = where(less(0.0, exact), peak, larger(peak, 1.0))

    cdef vec top = splat(NEVER), total = splat(0.0), by_exact = splat(0.0), by_norm = splat(0.0)
    cdef vec by_events = splat(0.0), offset, count, excess, summand, keep
    cdef vec rate_excess = exact + peak * w - k
    cdef int direction
    for direction in range(-1, 2, 2):
        offset = where(less(splat(<double>direction), 0.0), 0.0, stride)
        for _ in range(1000):
            count = larger(peak + offset, 0.0)
            rate = larger(exact + count * w, 1e-300)
            excess = rate_excess + offset * w
            summand = poisson_peak(count) + poisson_deviance(count, events, (events - peak) - offset)
            summand += poisson_deviance(k, rate, excess)
            summand = where(less(peak + offset, 0.0) | equal(exact + count * w, 0.0), NEVER, summand)
            keep = exp(smaller(top - summand, 0.0))
            top = larger(top, summand)
            summand = exp(summand - top)
            total = total * keep + summand
            by_exact = by_exact * keep - summand * excess / rate
            by_norm = by_norm * keep - summand * excess / rate * count
            by_events = by_events * keep + summand * ((peak - events) + offset)
            if not any_lane(less(1e-18, summand)):
                break
            offset += <double>direction * stride
    if pack.wanted != VALUE:
        by_exact /= total
        for j in range(pack.rows):
            compound = less(0.0, pack.scale[j])
            pack.gradient[j] = where(compound, by_norm / (total * events), by_exact)
            pack.shape_gradient[j] = where(compound, by_events / (total * larger(mean, 1e-300)), by_exact)
    return top + log(total * stride) + poisson_peak(k)
