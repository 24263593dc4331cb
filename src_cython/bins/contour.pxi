# GAMMA, PAIR and LOG_GAMMA terms at any real count k > 0, at a cost independent of it.
#
# Derivation. The count is Poisson with a random mean λ, so L = E[λᵏ exp(−λ)]/Γ(k + 1), and its generating
# function is exp K(z) = E[exp(λ(z − 1))]. Hankel's loop integral (DLMF 5.9.2) says that
#     λᵏ/Γ(k + 1) = ∫ exp(λz) z⁻ᵏ⁻¹ dz / 2πi,
# on a path that comes from −∞, goes round 0 and returns. Taking the expectation under the integral,
#     L = ∫ exp(K(z)) z⁻ᵏ⁻¹ dz / 2πi = ∫ exp(K − kt) dt / 2πi,   z = eᵗ.
# K is singular only on the real axis, beyond z = 1. The path crosses that axis at a vertex z₀ near the saddle
# point, where the integrand is largest and does not oscillate, so little cancels. Its two halves are complex
# conjugates, so L is Im ∫ / π over the upper one. A derivative of L has that of K as one more factor.
#
# Paths. Both are hyperbolas, width·(±sin φ (cosh u − 1) + i cos φ sinh u) from the vertex with φ = π/8, and
# are summed by the trapezoid rule in u. Moving u by iv turns φ by v, and the integrand decays for any tilt
# from 0 to 2φ. So it is analytic in a strip of half-width φ, and the rule's error is exp(−2πφ/step) of the
# integrand's size there.
#   - At a large count the hyperbola lies in t and opens to the right, around the singularities, where
#     exp(−kt) damps it. From SMALLEST_CONTOUR on, the integrand has died out before Im t reaches π.
#   - At a small count it lies in z and opens to the left, as Hankel's does, where exp K damps it.
#
# Needs: pack, saddle, simd/. Offers: contour, hankel_contour.

cdef enum:
    SMALLEST_CONTOUR = 48
    MOST_HANKEL_NODES = 256

cdef extern from "math.h" nogil:
    const double SIN_TILT "0.3826834323650898"
    const double COS_TILT "0.9238795325112867"
    double constant_sinh "sinh"(double x)  # the compiler works it out


cdef struct Path:
    vec width           # 0 in the lanes that have finished
    vec step            # in u
    vec step_cosh       # cosh(step) − 1
    vec step_sinh
    vec cosh            # cosh u − 1 at the next node
    vec sinh
    vec negligible      # the log of the integrand's size at which the sum ends


cdef struct Nodes:
    Complex[BATCH] omega    # z/z₀ − 1
    Complex[BATCH] shift    # t − t₀
    Complex[BATCH] tangent  # the path's derivative in u
    Complex[BATCH] change   # K(z) − K(z₀), of the terms that are not being split off
    Complex[BATCH] faint    # and of those that are
    Complex[BATCH] summand
    Complex[BATCH] unsplit  # the summand as it would be without the split


cdef struct Integral:
    vec total
    vec alternating     # the sum with alternating signs, which is the error of a rule of twice the step
    vec size            # the sum of the summands' magnitudes
    bint ended


cdef inline Path path_of(vec width, mask fine, double fine_step, double step, vec negligible) noexcept nogil:
    cdef Path path
    cdef vec half = where(fine, constant_sinh(0.5 * fine_step), constant_sinh(0.5 * step))
    path.width, path.negligible = width, negligible
    path.step, path.step_cosh = where(fine, fine_step, step), 2.0 * half * half
    path.step_sinh = where(fine, constant_sinh(fine_step), constant_sinh(step))
    path.cosh, path.sinh = path.step_cosh, path.step_sinh  # the vertex itself needs no node
    return path


cdef inline void place_nodes(Path* path, Nodes* nodes, bint hankel) noexcept nogil:
    """Take the next BATCH steps along the hyperbola."""
    cdef vec sideways = path.width * (-SIN_TILT if hankel else SIN_TILT), upwards = path.width * COS_TILT
    cdef vec cosh = path.cosh, sinh = path.sinh
    cdef int n
    for n in range(BATCH):
        nodes.omega[n] = nodes.shift[n] = complex_of(sideways * cosh, upwards * sinh)
        nodes.tangent[n] = complex_of(sideways * sinh, upwards * (1.0 + cosh))
        cosh, sinh = (
            cosh + (path.step_cosh * (1.0 + cosh) + path.step_sinh * sinh),
            sinh + (path.step_cosh * sinh + path.step_sinh * (1.0 + cosh)),
        )
    path.cosh, path.sinh = cosh, sinh
    if hankel:
        complex_log1p(nodes.shift)
    else:
        complex_expm1(nodes.omega)


cdef inline void add_terms(
    const Pack* pack, Term* terms, Nodes* nodes, bint splitting, Family family
) noexcept nogil:
    """Add to each node's K the terms that are not folded."""
    cdef Complex[BATCH] logarithms
    cdef Complex change
    cdef mask is_faint
    cdef Py_ssize_t j
    cdef int n
    for j in range(pack.rows):
        if lane(terms[j].folded, 0):
            continue
        term_logarithms(family, &terms[j], nodes.omega, logarithms)
        for n in range(BATCH):
            change = scaled(logarithms[n], -terms[j].shape)
            if splitting:
                is_faint = less(0.0, terms[j].faint)
                nodes.faint[n].re += where(is_faint, change.re, 0.0)
                nodes.faint[n].im += where(is_faint, change.im, 0.0)
                change = complex_of(where(is_faint, 0.0, change.re), where(is_faint, 0.0, change.im))
            nodes.change[n].re += change.re
            nodes.change[n].im += change.im


cdef void split_summands(const Pack* pack, Nodes* nodes, mask split) noexcept nogil:
    """Put in the faint terms' factor: expm1 in the lanes of `split`, and exp for `unsplit`."""
    cdef Complex rest, part
    cdef int n
    for n in range(BATCH):
        nodes.faint[n] = complex_of(bin_sum(pack, nodes.faint[n].re), bin_sum(pack, nodes.faint[n].im))
    complex_expm1(nodes.faint)
    for n in range(BATCH):
        rest = nodes.summand[n]
        part = times(rest, nodes.faint[n])
        nodes.unsplit[n] = complex_of(rest.re + part.re, rest.im + part.im)
        nodes.summand[n] = complex_of(where(split, part.re, rest.re), where(split, part.im, rest.im))


cdef inline void add_vertex_derivatives(
    Pack* pack, const Term* terms, const Vertex* vertex, vec summand, vec unsplit
) noexcept nogil:
    """As add_derivatives, at the vertex, where all is real."""
    cdef vec weight, by_norm
    cdef Py_ssize_t j
    for j in range(pack.rows):
        weight = where(less(0.0, terms[j].faint), unsplit, where(less(terms[j].faint, 0.0), 0.0, summand))
        by_norm = vertex.excess * terms[j].rate
        pack.gradient[j] += weight * by_norm
        pack.second[j] += weight * by_norm * by_norm
        if pack.wanted == BOTH_GRADIENTS and pack.family != PAIR:
            pack.shape_gradient[j] += weight * terms[j].by_mean


cdef inline void add_derivatives(
    Pack* pack, const Term* terms, const Vertex* vertex, const Nodes* nodes, bint splitting, Family family
) noexcept nogil:
    """Add the summands times each term's derivatives of K. Under a norm, ∂K/∂a = (z − 1) ∂K/∂z / a."""
    cdef bint with_shapes = pack.wanted == BOTH_GRADIENTS and family != PAIR
    cdef bint with_second = pack.wanted == HESSIAN and family == GAMMA
    cdef Complex[BATCH] excess
    cdef Complex summand, by_norm, product, by_mean = complex_of(ONE, ONE)
    cdef vec first, second, shaped, counted
    cdef mask is_faint
    cdef Py_ssize_t j
    cdef int n
    for n in range(BATCH):
        excess[n] = complex_of(vertex.excess + vertex.z * nodes.omega[n].re, vertex.z * nodes.omega[n].im)
    for j in range(pack.rows):
        first = second = shaped = splat(0.0)
        for n in range(BATCH):
            summand = nodes.summand[n]
            if splitting:  # a faint term is in no later pass, so this one gives all of its derivative
                is_faint = less(0.0, terms[j].faint)
                summand.re = where(is_faint, nodes.unsplit[n].re, summand.re)
                summand.im = where(is_faint, nodes.unsplit[n].im, summand.im)
            by_norm = term_derivative(family, &terms[j], nodes.omega[n], n, &by_mean if with_shapes else NULL)
            by_norm = times(excess[n], by_norm)
            product = times(summand, by_norm)
            first += product.im
            if with_second:
                second += times(product, by_norm).im
            if with_shapes:
                shaped += times(summand, by_mean).im
        counted = where(less(terms[j].faint, 0.0), 0.0, 1.0)
        pack.gradient[j] += counted * terms[j].rate * first
        pack.second[j] += counted * terms[j].rate * terms[j].rate * second
        pack.shape_gradient[j] += counted * shaped


cdef inline Integral integrate_over(
    Pack* pack, Term* terms, const Vertex* vertex, Path* path, mask split, vec weight, bint hankel,
    Family family,
) noexcept nogil:
    cdef Nodes nodes
    cdef vec[POWERS] sums
    cdef Complex change
    cdef Integral integral
    cdef vec power = pack.k + (1.0 if hankel else 0.0)  # dt = dω/(1 + ω)
    cdef vec folded_to = splat(-1.0), level = splat(0.0), previous, radius_squared
    cdef mask running = less(0.0, weight)
    cdef bint splitting = any_lane(split), folded = False
    cdef bint folding = family == GAMMA and pack.wanted != BOTH_GRADIENTS and not splitting
    cdef Py_ssize_t batch, done, j
    cdef int n
    weight *= path.step * (1.0 / PI)
    cdef vec at_vertex = 0.5 * weight * path.width * COS_TILT
    integral.total = integral.alternating = integral.size = where(split, 0.0, at_vertex)
    if pack.wanted != VALUE:
        add_vertex_derivatives(pack, terms, vertex, integral.total, at_vertex)
    for j in range(pack.rows):
        terms[j].folded = splat(0.0)
    for batch in range(500):
        done = batch * BATCH
        path.width = where(running, path.width, 0.0)
        place_nodes(path, &nodes, hankel)
        change = nodes.omega[BATCH - 1]
        radius_squared = change.re * change.re + change.im * change.im
        if folding and any_lane(less(folded_to, radius_squared)):
            # Look ahead: twice as far, and at least to where a Gaussian integrand would end.
            folded_to = larger(4.0 * radius_squared, splat(120.0) / larger(vertex.variance, 30.0))
            folded = fold_light_terms(pack, terms, folded_to, sums)
        for n in range(BATCH):
            nodes.change[n] = nodes.faint[n] = complex_of(splat(0.0), splat(0.0))
        if folded:
            complex_series(sums, nodes.omega, nodes.change)
        add_terms(pack, terms, &nodes, splitting, family)

        for n in range(BATCH):
            previous = level
            level = smaller(bin_sum(pack, nodes.change[n].re) - power * nodes.shift[n].re, 100.0)
            nodes.summand[n].re = level
            nodes.summand[n].im = bin_sum(pack, nodes.change[n].im) - power * nodes.shift[n].im
            nodes.tangent[n] = scaled(nodes.tangent[n], where(running, weight, 0.0))
            # The tangent grows as exp(u). On Hankel's path the derivative of a light term grows too, as z.
            level += <double>(done + n + 1) * path.step
            if hankel:
                level += larger(nodes.shift[n].re - 4.0, 0.0)
            # Go on if the next node, by extrapolation, still counts.
            running = running & less(path.negligible, 2.0 * level - previous) & less(nodes.shift[n].im, PI)
        complex_exp(nodes.summand)
        for n in range(BATCH):
            nodes.summand[n] = times(nodes.summand[n], nodes.tangent[n])
        if splitting:
            split_summands(pack, &nodes, split)
        for n in range(BATCH):
            integral.total += nodes.summand[n].im
            integral.alternating = nodes.summand[n].im - integral.alternating
            integral.size += magnitude(nodes.summand[n].im)
        if pack.wanted != VALUE:
            add_derivatives(pack, terms, vertex, &nodes, splitting, family)
        integral.ended = not any_lane(running)
        # With few events and little data, Hankel's integrand falls only as a low power of z. Give up early.
        if integral.ended or hankel and any_lane(
            running & less(6.0 + (path.negligible - 6.0) * (<double>done / MOST_HANKEL_NODES), level)
        ):
            break
    return integral


cdef Integral integrate(
    Pack* pack, Term* terms, const Vertex* vertex, Path* path, mask split, vec weight, bint hankel
) noexcept nogil:
    """Sum `weight` times the integrand relative to the vertex, and add likewise to the derivatives.

    In the lanes of `split` the integrand has expm1 in place of exp for the faint terms.
    """
    if pack.family == GAMMA:
        return integrate_over(pack, terms, vertex, path, split, weight, hankel, GAMMA)
    return integrate_over(pack, terms, vertex, path, split, weight, hankel, pack.family)


cdef inline void normalise_derivatives(Pack* pack, vec total) noexcept nogil:
    """Turn the derivatives of L into those of log L."""
    cdef vec per_total = ONE / total
    cdef Py_ssize_t j
    for j in range(pack.rows if pack.wanted != VALUE else 0):
        pack.gradient[j] *= per_total
        pack.second[j] *= per_total
        pack.shape_gradient[j] *= per_total


cdef inline Path path_in_t(const Vertex* vertex, vec strength, Family family) noexcept nogil:
    """The hyperbola for a large count, whose nearest singularities have a shape of about `strength`.

    The strip in u moves the vertex by a third of the width either way. So the width is what keeps the
    integrand small there: a few standard deviations, and less near a singularity. That takes 12 to 20 nodes
    where the count is nearly Gaussian. Gauss-Hermite on a vertical line needs 12 there, and fails elsewhere.
    """
    # Beside a singularity of little strength the integral is far below the integrand's size, and needs the
    # finer step and the later stop.
    cdef vec deviation = ONE / square_root(vertex.variance + 1e-300)
    cdef mask delicate = less(strength, 3.0) & less(vertex.distance, 8.0 * deviation)
    cdef double reach = 1.25 if family == PAIR else 1.5
    cdef vec width = smaller(where(delicate, 5.0, 8.0) * deviation, reach * vertex.distance)
    return path_of(width, delicate, 0.0625, 0.078125, where(delicate, -40.0, -32.0))


cdef vec contour(Pack* pack) noexcept nogil:
    """Return log L at a large count.

    If the nearest singularities are faint (a tiny shape, or gen1's very heavy events), the integral is tiny
    beside its integrand. Then exp(K) = exp(K_rest)·(expm1(K_faint) + 1) about the vertex splits it in two:
    the first part is as small as its integral, and the second is the next pass, with a vertex of its own.
    """
    cdef Family family = pack.family
    cdef Term* terms = <Term*>pack.work
    set_terms(pack, terms, family)
    cdef vec total = splat(0.0), split_height = splat(0.0), first_height = splat(0.0)
    cdef vec height, strength, near, weight, faint_height, other_means, part
    cdef mask unfinished = less(0.0, pack.k), split, is_near
    cdef Vertex vertex
    cdef Path path
    cdef Py_ssize_t j, passes
    for passes in range(64):
        vertex = find_vertex(pack, terms, pack.k, family)
        near = expm1(vertex.t + 3.0 * vertex.distance)  # z − 1, up to which singularities count as near
        height = strength = faint_height = other_means = splat(0.0)
        for j in range(pack.rows):
            part = expand_term(family, &terms[j], pack.extra[j], &vertex)
            is_near = less(1.0, terms[j].reach * near)
            height += part
            faint_height += where(is_near, part, 0.0)
            strength += where(is_near, terms[j].mean * terms[j].rate, 0.0)
            other_means += where(is_near, 0.0, terms[j].mean)
        height = bin_sum(pack, height) - pack.k * vertex.t + split_height  # the integrand's log at the vertex
        strength = bin_sum(pack, strength) * vertex.z * vertex.distance
        weight = ONE
        if passes == 0:
            first_height = height
        else:
            # exp(height) bounds what this pass and all later ones can add (Chernoff).
            weight = exp(smaller(height - first_height, 100.0))
        unfinished = unfinished & less(1e-18 * total, weight)
        split = unfinished & less(0.0, strength) & less(strength, 0.02 if passes < 63 else 0.0)
        for j in range(pack.rows):
            terms[j].faint = where(split & less(1.0, terms[j].reach * near), 1.0, terms[j].faint)
        path = path_in_t(&vertex, where(less(0.0, strength), strength, INFINITY), family)
        total += integrate(pack, terms, &vertex, &path, split, where(unfinished, weight, 0.0), False).total
        unfinished = split & less(0.0, bin_sum(pack, other_means))
        if not any_lane(unfinished):
            break
        split_height += bin_sum(pack, faint_height)
        for j in range(pack.rows):
            is_near = unfinished & less(0.0, terms[j].faint)
            terms[j].faint = where(less(0.0, terms[j].faint), -1.0, terms[j].faint)
            terms[j].mean = where(is_near, 0.0, terms[j].mean)
            terms[j].scale = where(is_near, 0.0, terms[j].scale)
            terms[j].reach = where(is_near, 0.0, terms[j].reach)
    # Only where |log L| is above 1e13, and has no digits left for it, can the sum come out negative.
    total = larger(magnitude(total), 1e-300)
    normalise_derivatives(pack, total)
    return first_height + log(total)


cdef bint hankel_contour(Pack* pack, vec* logl) noexcept nogil:
    """Set log L at a small count, and say whether every lane's sum ended, converged and did not cancel."""
    cdef Family family = pack.family
    cdef Term* terms = <Term*>pack.work
    set_terms(pack, terms, family)
    # The saddle of z⁻ᵏ⁻¹, and one more to keep the vertex away from the branch point at 0.
    cdef Vertex vertex = find_vertex(pack, terms, pack.k + 2.0, family)
    cdef vec height = splat(0.0)
    cdef Py_ssize_t j
    for j in range(pack.rows):
        height += expand_term(family, &terms[j], pack.extra[j], &vertex)
    cdef vec deviation = ONE / square_root(vertex.variance + 1e-300)
    cdef vec width = smaller(7.0 * deviation, 2.0 * smaller(vertex.distance, 1.0))
    cdef mask none = less(ONE, 0.0)
    cdef Path path = path_of(width, none, 0.0703125, 0.0703125, splat(-33.0))
    cdef Integral integral = integrate(pack, terms, &vertex, &path, none, ONE, True)
    # The rule's error is exp(−πφ/step) = 2e-8 of that at twice the step. Two digits may cancel.
    cdef vec bound = larger(1e6 * magnitude(integral.alternating), 0.01 * integral.size)
    if not integral.ended or any_lane(~less(bound, integral.total)):
        return False
    normalise_derivatives(pack, integral.total)
    logl[0] = bin_sum(pack, height) - pack.k * vertex.t + log(integral.total)
    return True
