# The profile likelihood of Barlow and Beeston, Comput. Phys. Commun. 77 (1993) 219, over sources of mean
# a = n·w. Up to constants it is the minimum over t of
#     −k log(1 − t) − Σ n log(1 + w t),   which lies where   k/(1 − t) = Σ a/(1 + w t).
# An exact mean is a source with w = 0. An empty source is one with a vanishing n, which moves the root
# only once t reaches its pole. The exact means may add up to less than 0: see subtracted_root.
#
# Needs: pack, simd/. Offers: profile.


cdef struct Root:
    vec t
    vec distance    # 1 + w t of the heaviest source, which near its pole keeps digits that t has lost
    vec room        # 1 − t, likewise
    vec mean        # Σ a/(1 + w t), the profiled mean of the data
    vec descent     # −∂mean/∂t
    vec growth      # ∂mean/∂log(a factor on all weights), at fixed t


cdef struct Sources:
    vec heaviest    # the largest w
    vec per_heaviest
    vec heavy       # Σ a over the sources of that weight
    vec exact       # Σ a over those of weight 0
    vec total       # Σ a, and Σ a·w, over all sources
    vec variance
    vec* light      # each term's a if it is neither, or else 0


cdef inline vec stretch(vec weight, const Sources* sources, vec distance) noexcept nogil:
    """1 + w t, as a sum of positive parts."""
    return ((sources.heaviest - weight) + weight * distance) * sources.per_heaviest


cdef inline Sources sort_sources(const Pack* pack) noexcept nogil:
    cdef Sources sources
    cdef vec heaviest = splat(1e-100), heavy = splat(0.0), exact = splat(0.0)
    cdef vec total = splat(0.0), variance = splat(0.0)
    cdef mask is_heavy, is_exact
    cdef Py_ssize_t j
    for j in range(pack.rows):
        heaviest = larger(heaviest, pack.scale[j])
        total += larger(pack.mean[j], 0.0)
        variance += pack.mean[j] * pack.scale[j]
    sources.total, sources.variance = bin_sum(pack, total), bin_sum(pack, variance)
    heaviest = bin_max(pack, heaviest)
    sources.light = pack.work
    for j in range(pack.rows):
        is_heavy, is_exact = equal(pack.scale[j], heaviest), equal(pack.scale[j], 0.0)
        heavy += where(is_heavy, pack.mean[j], 0.0)
        exact += where(is_exact, pack.mean[j], 0.0)
        sources.light[j] = where(is_heavy | is_exact, 0.0, pack.mean[j])
    sources.heaviest, sources.per_heaviest = heaviest, ONE / heaviest
    sources.heavy, sources.exact = bin_sum(pack, heavy), bin_sum(pack, exact)
    return sources


cdef inline vec one_source_distance(const Sources* sources, vec k, vec factor) noexcept nogil:
    """Guess 1 + w t from one source of the same mean and variance. That may lie beyond the pole."""
    cdef vec mean = factor * sources.total
    cdef vec blend = larger(mean * sources.total + k * factor * sources.variance, 1e-300)
    cdef vec t = (mean - k) * sources.total / blend
    return larger(1.0 + factor * sources.heaviest * t, 0.125)


cdef Root find_root(const Pack* pack, const Sources* sources, vec k, vec factor) noexcept nogil:
    """Solve for a count k and weights times `factor`, leaving out an exact mean below 0.

    Each step keeps the heaviest pole as it is, replaces the others by one source of the same value and
    derivative, and solves the quadratic, as for a secular equation. That is exact for two sources, never
    crosses the pole, and from the second step on rises to the root.
    """
    cdef vec heaviest = sources.heaviest, per_heaviest = sources.per_heaviest
    cdef vec heavy = factor * sources.heavy, exact = larger(sources.exact, 0.0), w = factor * heaviest
    cdef vec distance = one_source_distance(sources, k, factor)
    cdef vec previous, inverse, part, rest, steep, near, far
    cdef vec second, first, zeroth, root  # of the quadratic in `distance`
    cdef Py_ssize_t j, _
    for _ in range(100):
        rest = near = far = splat(0.0)
        for j in range(pack.rows):
            inverse = ONE / stretch(pack.scale[j], sources, distance)
            part = sources.light[j] * inverse
            rest += part
            near += part * inverse * pack.scale[j]
            far += part * inverse * (heaviest - pack.scale[j])
        rest = bin_sum(pack, rest) + exact
        near = bin_sum(pack, near) * per_heaviest
        far = bin_sum(pack, far) * per_heaviest + exact
        steep = near + far
        # The one source has the mean `rest`, and `near` = 1 − `far` times the heaviest weight.
        inverse = ONE / larger(steep, 1e-300)
        near *= inverse
        far = where(less(0.0, steep), far * inverse, 1.0)
        rest = factor * rest * (rest * inverse)
        part = heavy * near + rest
        second = k * w * near + part
        first = (k * w + heavy) * far - (1.0 + w) * part
        zeroth = (1.0 + w) * heavy * far
        root = square_root(first * first + 4.0 * second * zeroth)
        previous = distance
        distance = where(less(0.0, first), 2.0 * zeroth, root - first) / where(
            less(0.0, first), first + root, 2.0 * second
        )
        distance = where(less(0.0, k), distance, 1.0 + w)
        # The error left is of the order of the square of this step, and enters log L squared again.
        if not any_lane(less(1e-6 * distance, magnitude(distance - previous))):
            break

    # The same quadratic in t has the same discriminant.
    cdef Root found
    cdef vec linear = k * w * (1.0 + near) + heavy + rest - w * part
    found.t = where(less(0.0, linear), 2.0 * (heavy + rest - k), root - linear) / where(
        less(0.0, linear), linear + root, 2.0 * w * second
    )
    found.t = where(less(0.0, k), where(less(distance, 0.5), (distance - 1.0) / w, found.t), 1.0)
    found.distance = distance
    inverse, part = ONE / distance, ONE / (far + near * distance)
    found.mean = heavy * inverse + rest * part
    found.room = k / found.mean
    heavy, rest = heavy * inverse * inverse, rest * part * part
    found.descent = w * (heavy + rest * near)
    found.growth = heavy + rest
    return found


cdef Root subtracted_root(const Pack* pack, const Sources* sources) noexcept nogil:
    """Solve where the exact means add up to −y < 0, as when a sample is subtracted.

    That is the root for the other sources at the count κ = k + y (1 − t). Since 1 − t is concave in κ,
    Newton's rule falls to the largest solution from its second step on. With k = 0 that is κ = 0 only
    if the data's mean stays positive at t = 1; otherwise the mean stops at 0.
    """
    cdef vec debt = larger(-sources.exact, 0.0), least = splat(0.0), step
    cdef Py_ssize_t j, _
    for j in range(pack.rows):
        least += pack.mean[j] / (1.0 + pack.scale[j])
    cdef mask moving = less(0.0, debt) & (less(0.0, pack.k) | less(bin_sum(pack, least), 0.0))
    cdef vec count = where(moving, larger(bin_total(pack, pack.mean), 0.0) + debt, pack.k)
    cdef Root root = find_root(pack, sources, count, ONE)
    for _ in range(100):
        step = larger(1.0 - debt / (root.mean + root.room * root.descent), 1e-16)
        step = where(moving, (count - pack.k - debt * root.room) / step, 0.0)
        count = larger(count - step, pack.k)
        root = find_root(pack, sources, count, ONE)
        moving = moving & less(1e-11 * count, magnitude(step))
        if not any_lane(moving):
            break
    return root


cdef vec model_error_shift(const Pack* pack, const Sources* sources) noexcept nogil:
    """Return log(data mean / simulated mean) at the maximum, for Chirkin's log-normal model error σ.

    That shift r is a factor on all weights, at a cost of r²/2σ². The derivative k − mean(r) − r/σ² falls
    with r, and has its zero between 0 and both log(k/mean(0)) at nominal weights and σ²(k − mean(0)).
    """
    cdef vec variance = splat(pack.first_option * pack.first_option)
    cdef vec shift = splat(0.0), derivative, step, proposal
    cdef Root root = find_root(pack, sources, pack.k, ONE)
    cdef vec by_cost = variance * (pack.k - root.mean)
    cdef vec by_data = larger(log(pack.k / bin_total(pack, pack.mean)), -100.0)
    cdef vec low = smaller(larger(by_cost, by_data), 0.0), high = larger(smaller(by_cost, by_data), 0.0)
    cdef vec last_step = 2.0 * (high - low)
    cdef mask moving = less(0.0, bin_total(pack, pack.extra))  # a bin of exact means stays Poisson
    cdef int _
    for _ in range(200):
        # t·mean = mean − k, without the cancellation.
        derivative = -root.t * root.mean - shift / variance
        low = where(less(0.0, derivative), shift, low)
        high = where(less(derivative, 0.0), shift, high)
        step = derivative / (root.growth / (1.0 + root.room * root.descent / root.mean) + ONE / variance)
        proposal = shift + step
        proposal = where(
            less(proposal, low) | less(high, proposal) | less(0.5 * last_step, magnitude(step)),
            0.5 * (low + high),
            proposal,
        )
        last_step = magnitude(proposal - shift)
        shift = where(moving, proposal, shift)
        moving = moving & less(1e-10 * magnitude(shift) + 1e-15 * smaller(variance, 1.0), last_step)
        if not any_lane(moving):
            break
        root = find_root(pack, sources, pack.k, exp(shift))
    return shift


cdef void profile_hessian(Pack* pack, const Sources* sources, const Root* root) noexcept nogil:
    """H = diag(t² w v) − v vᵀ/C for cells, with nominal a and w in v = a/(1 + w t)² and beside it.

    C is the second derivative in t. Near the heaviest pole, which an empty source that takes up the rest
    sits on, the two parts cancel for that source, and its entry is written without them. Several sources of
    that very weight move apart by a part of their own. For empty ones it is a kink, and is left out.
    """
    cdef vec* pull = pack.work + pack.rows  # v of the other sources
    cdef vec* heavy = pull + pack.rows      # the nominal a of the heaviest ones
    cdef vec* diagonal = heavy + pack.rows
    cdef vec t = root.t, w = sources.heaviest, distance = root.distance, inverse, largest = splat(0.0)
    cdef mask free = less(0.0, root.room), is_heavy  # else t stays at 1
    cdef vec rest = splat(0.0)
    cdef Py_ssize_t i, j
    for j in range(pack.rows):
        is_heavy = free & equal(pack.scale[j], w)
        inverse = ONE / stretch(pack.scale[j], sources, distance)
        inverse *= inverse
        pull[j] = where(is_heavy, 0.0, pack.nominal_mean[j] * inverse)
        heavy[j] = where(is_heavy, pack.nominal_mean[j], 0.0)
        largest = larger(largest, where(is_heavy, pack.mean[j], 0.0))
        rest += sources.light[j] * pack.scale[j] * inverse
    rest = bin_sum(pack, rest) + where(free, pack.k / root.room / root.room, 1.0)
    largest = bin_max(pack, largest)
    cdef vec per_square = ONE / (distance * distance), per_heavy = ONE / larger(sources.heavy, 1e-250)
    cdef vec by_light = where(free, -ONE / (rest + sources.heavy * per_square * w), 0.0)
    cdef vec by_both = by_light * per_square
    cdef vec apart = where(less(largest, sources.heavy) & less(1e-30, distance), t * t * per_square, 0.0)
    cdef vec by_heavy = -by_both * (t * t * w * rest * per_heavy + (distance - 2.0) / distance)
    by_heavy = where(less(0.0, largest), by_heavy - apart * w * per_heavy, 0.0)
    for j in range(pack.rows):
        diagonal[j] = (t * t * pull[j] + apart * heavy[j]) * pack.nominal_scale[j]
    cdef vec* of_cells = diagonal + pack.rows
    if pack.one_bin:  # a cell's factor moves all of its events
        for i in range(pack.cells):
            for j in range(3):
                of_cells[j * pack.cells + i] = cell_total(pack, i, pull + j * pack.rows)
        pull, heavy, diagonal = of_cells, of_cells + pack.cells, of_cells + 2 * pack.cells
    cdef vec* entry = pack.hessian
    cdef vec with_light, with_heavy
    for i in range(pack.cells):
        with_light = by_light * pull[i] + by_both * heavy[i]
        with_heavy = by_both * pull[i] + by_heavy * heavy[i]
        for j in range(i + 1):
            entry[j] = with_light * pull[j] + with_heavy * heavy[j]
        entry[i] += diagonal[i]
        entry += i + 1


cdef vec profile(Pack* pack) noexcept nogil:
    """Return log L less log Pois(k; k) and each source's log Pois(n; n), which are added from a table."""
    cdef Sources sources = sort_sources(pack)
    cdef vec factor = splat(1.0), logl = splat(0.0), shift
    if pack.first_option > 0:
        shift = model_error_shift(pack, &sources)
        factor = exp(shift)
        shift /= pack.first_option
        logl = -0.5 * shift * shift
    cdef Root root
    if any_lane(less(sources.exact, 0.0)):
        root = subtracted_root(pack, &sources)
    else:
        root = find_root(pack, &sources, pack.k, factor)
    cdef vec t = root.t * factor, simulated = splat(0.0), stretched
    cdef Py_ssize_t j
    for j in range(pack.rows):
        stretched = stretch(pack.scale[j], &sources, root.distance)
        simulated += pack.extra[j] * log_of(stretched, pack.scale[j] * t)
        if pack.wanted != VALUE:
            # At the maximum the nuisance parameters add nothing to a derivative.
            pack.shape_gradient[j] = pack.gradient[j] = -t / stretched
    if pack.wanted == HESSIAN:
        profile_hessian(pack, &sources, &root)
    return logl - pack.k * log_of(root.room, -root.t) - bin_sum(pack, simulated) - sources.exact * t
