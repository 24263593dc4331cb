# Single passes over events: finding their bins, and summing their weights.


def bin_index(const double[::1] values not None, const double[::1] edges not None):
    """Return searchsorted(edges, values, "right") − 1, so −1 below and n above; n + 1 for NaN."""
    cdef Py_ssize_t bins = edges.shape[0] - 1, i, at, span, half
    if bins < 1:
        raise ValueError("an axis needs two edges")
    result = np.empty(values.shape[0], np.int64)
    cdef int64_t[::1] index = result
    cdef double low = edges[0], high = edges[bins], density = bins / (high - low), x
    cdef bint regular = 0 < density < INFINITY
    with nogil:
        for i in range(bins):
            regular &= -0.01 < (edges[i] - low) * density - i < 0.01
        for i in range(values.shape[0]):
            x = values[i]
            if not low <= x < high:
                index[i] = -1 if x < low else bins if x >= high else bins + 1
            elif regular:
                # Arithmetic is within one bin of the answer, and the edges themselves decide.
                at = min(<Py_ssize_t>((x - low) * density), bins - 1)
                index[i] = at + (x >= edges[at + 1]) - (x < edges[at])
            else:
                at, span = 0, bins
                while span > 1:
                    half = span // 2
                    at += half * (edges[at + half] <= x)
                    span -= half
                index[i] = at
    return result


def accumulate(
    const int64_t[::1] index not None,
    const double[::1] weights not None,
    double[::1] count not None,
    double[::1] sumw not None,
    double[::1] sumw2 not None,
    double[::1] max_weight not None,
):
    """Add events to their bins in place, passing over negative indices and weights of 0."""
    cdef Py_ssize_t bins = count.shape[0], i, at = -1
    cdef bint one_binning = sumw.shape[0] == sumw2.shape[0] == max_weight.shape[0] == bins
    if weights.shape[0] != index.shape[0] or not one_binning:
        raise ValueError("the events' arrays, and the bins' arrays, must each have one length")
    cdef double weight
    with nogil:
        for i in range(index.shape[0]):
            at, weight = index[i], weights[i]
            if at >= bins:
                break
            if at >= 0 and weight != 0:
                count[at] += 1
                sumw[at] += weight
                sumw2[at] += weight * weight
                max_weight[at] = max(max_weight[at], weight)
    if at >= bins:
        raise ValueError(f"no bin {at} among {bins}")


def distribute(
    const int64_t[::1] index not None,
    const double[::1] values not None,
    int64_t[::1] places not None,
    double[::1] target not None,
):
    """Write each value at its bin's place in `target`, and move that place on: a counting sort."""
    cdef Py_ssize_t size = index.shape[0], i = 0, at
    if values.shape[0] != size:
        raise ValueError("there must be one index for each value")
    with nogil:
        while i < size:
            at = index[i]
            if not (0 <= at < places.shape[0] and 0 <= places[at] < target.shape[0]):
                break
            target[places[at]] = values[i]
            places[at] += 1
            i += 1
    if i < size:
        raise ValueError(f"no place for a value of bin {index[i]}")


def cell_sums(
    const int64_t[::1] offsets not None,
    const double[::1] weights not None,
    const double[::1] factors not None,
    const double[::1] multiplicity=None,
):
    """Return each cell's Σw, Σw² and largest w = weight·factor, and whether all factors are finite, ≥ 0."""
    cdef Py_ssize_t size = weights.shape[0], cells = offsets.shape[0] - 1, cell, i, stop
    require_offsets(offsets, size)
    cdef const double* factor = read_from(factors, size, "factors")
    cdef const double* repeats = read_from(multiplicity, size, "multiplicity")
    result = np.empty((3, cells))
    cdef double[:, ::1] sums = result
    cdef vec first, second, top, w, given, lowest = splat(0.0)
    cdef double sumw, sumw2, largest, weight, repeat
    cdef bint allowed = True
    with nogil:
        for cell in range(cells):
            i, stop = offsets[cell], offsets[cell + 1]
            first, second, top = splat(0.0), splat(0.0), splat(-INFINITY)
            while i + LANES <= stop and repeats == NULL:
                # The pass waits on memory, and the hardware does not fetch ahead across pages.
                prefetch(factor + i)
                prefetch(&weights[i])
                given = load(factor + i)
                w = load(&weights[i]) * given
                first += w
                second += w * w
                top, lowest = larger(top, w), smaller(lowest, given)
                i += LANES
            sumw, sumw2, largest = sum_lanes(first), sum_lanes(second), largest_lane(top)
            while i < stop:
                weight, repeat = weights[i] * factor[i], 1.0 if repeats == NULL else repeats[i]
                sumw += repeat * weight
                sumw2 += repeat * weight * weight
                largest = max(largest, weight)
                allowed &= factor[i] >= 0
                i += 1
            allowed &= sumw2 < INFINITY  # false for NaN too
            sums[0, cell], sums[1, cell], sums[2, cell] = sumw, sumw2, largest
    return result[0], result[1], result[2], allowed and not any_lane(less(lowest, 0.0))
