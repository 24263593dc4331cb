# The profile likelihood of Barlow and Beeston, Comput. Phys. Commun. 77 (1993) 219, over sources of mean
# a = n·w. Up to constants it is the minimum over t of
#     −k log(1 − t) − Σ n log(1 + w t),   which lies where   k/(1 − t) = Σ a/(1 + w t).
# An exact mean is a source with w = 0. An empty source is one with a vanishing n, which moves the root
# only once t reaches its pole.


cdef struct Root:
    vec t
    vec distance    # 1 + w t of the heaviest source, which near its pole keeps digits that t has lost
    vec heaviest    # that source's w
    vec mean        # Σ a/(1 + w t), the profiled mean of the data
    vec mean_slope  # its derivative in the log of a factor on all weights


cdef inline vec stretch(vec weight, vec heaviest, vec per_heaviest, vec distance) noexcept nogil:
    """1 + w t, as a sum of positive parts."""
    return ((heaviest - weight) + weight * distance) * per_heaviest


cdef inline Root find_root(const Pack* pack, vec factor) noexcept nogil:
    """Solve for weights times `factor`.

    Each step keeps the heaviest pole as it is, replaces the others by one source of the same value and
    slope, and solves the quadratic, as for a secular equation. That is exact for two sources, never
    crosses the pole, and from the second step on rises to the root.
    """
    cdef vec k = pack.k
    cdef vec heaviest = splat(1e-100), heavy = splat(0.0)
    cdef Py_ssize_t j, _
    for j in range(pack.rows):
        heaviest = larger(heaviest, pack.scale[j])
    heaviest = bin_max(pack, heaviest)
    for j in range(pack.rows):
        heavy += where(equal(pack.scale[j], heaviest), pack.mean[j], 0.0)
    heavy = factor * bin_sum(pack, heavy)

    cdef vec per_heaviest = ONE / heaviest, w = factor * heaviest
    cdef vec distance = splat(1.0), previous, inverse, part, rest, steep, steep_weight, near, far
    cdef vec second, first, zeroth, root  # of the quadratic in `distance`
    for _ in range(100):
        rest = near = far = splat(0.0)
        for j in range(pack.rows):
            inverse = ONE / stretch(pack.scale[j], heaviest, per_heaviest, distance)
            part = where(equal(pack.scale[j], heaviest), 0.0, pack.mean[j] * inverse)
            rest += part
            near += part * inverse * pack.scale[j]
            far += part * inverse * (heaviest - pack.scale[j])
        rest = bin_sum(pack, rest)
        steep_weight = bin_sum(pack, near)
        far = bin_sum(pack, far) * per_heaviest
        steep = steep_weight * per_heaviest + far
        # The one source has the mean `rest`, and `near` = 1 − `far` times the heaviest weight.
        inverse = ONE / larger(steep, 1e-300)
        near = steep_weight * per_heaviest * inverse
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
    found.mean_slope = splat(0.0)
    found.distance = distance
    found.heaviest = heaviest
    inverse, part = ONE / distance, ONE / (far + near * distance)
    found.mean = heavy * inverse + rest * part
    if pack.first_option > 0:
        heavy, rest = heavy * inverse * inverse, rest * part * part
        found.mean_slope = (heavy + rest) / (1.0 + k * w * (heavy + rest * near) / found.mean / found.mean)
    return found


cdef vec model_error_shift(const Pack* pack) noexcept nogil:
    """Return log(data mean / simulated mean) at the maximum, for Chirkin's log-normal model error σ.

    That shift r is a factor on all weights, at a cost of r²/2σ². The slope k − mean(r) − r/σ² falls with r,
    and has its zero between 0 and both log(k/mean(0)) at nominal weights and σ²(k − mean(0)).
    """
    cdef vec variance = splat(pack.first_option * pack.first_option)
    cdef vec shift = splat(0.0), slope, step, proposal
    cdef Root root = find_root(pack, splat(1.0))
    cdef vec by_cost = variance * (pack.k - root.mean)
    cdef vec by_data = larger(log(pack.k / bin_total(pack, pack.mean)), -100.0)
    cdef vec low = smaller(larger(by_cost, by_data), 0.0), high = larger(smaller(by_cost, by_data), 0.0)
    cdef vec last_step = 2.0 * (high - low)
    cdef mask moving = less(0.0, bin_total(pack, pack.extra))  # a bin of exact means stays Poisson
    cdef int _
    for _ in range(200):
        # t·mean = mean − k, without the cancellation.
        slope = -root.t * root.mean - shift / variance
        low = where(less(0.0, slope), shift, low)
        high = where(less(slope, 0.0), shift, high)
        step = slope / (root.mean_slope + ONE / variance)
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
        root = find_root(pack, exp(shift))
    return shift


cdef vec profile(Pack* pack) noexcept nogil:
    """Return log L less log Pois(k; k) and each source's log Pois(n; n), which are added from a table."""
    cdef vec factor = splat(1.0), logl = splat(0.0), shift
    if pack.first_option > 0:
        shift = model_error_shift(pack)
        factor = exp(shift)
        shift /= pack.first_option
        logl = -0.5 * shift * shift
    cdef Root root = find_root(pack, factor)
    cdef vec t = root.t * factor, per_heaviest = ONE / root.heaviest
    cdef vec sources = splat(0.0), stretched
    cdef Py_ssize_t j
    for j in range(pack.rows):
        stretched = stretch(pack.scale[j], root.heaviest, per_heaviest, root.distance)
        sources += where(
            less(0.0, pack.scale[j]), pack.extra[j] * log_of(stretched, pack.scale[j] * t), pack.mean[j] * t
        )
        if pack.wanted != VALUE:
            # At the maximum the nuisance parameters add nothing to a derivative.
            pack.shape_slope[j] = pack.slope[j] = -t / stretched
    return logl - pack.k * log_of(pack.k / root.mean, -root.t) - bin_sum(pack, sources)
