# Single passes over events: finding their bins, and summing their weights.
#
# Needs: nothing. Offers: bin_index, accumulate, distribute.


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
