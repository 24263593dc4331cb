# A bin's second derivatives in its cells' factors φ, each of which multiplies the means and scales of its
# cell. They are linear in φ, not in its logarithm, so that they hold at φ = 0, from the right.
#
# Needs: pack, regimes, simd/. Offers: has_own_hessian, gamma_hessian, differenced_hessian.

# A third-order difference from one side. The step balances its error against noise of 1e-14 in the gradient.
cdef double[4] FORWARD_DIFFERENCE = [-11.0 / 6.0, 3.0, -1.5, 1.0 / 3.0]

cdef extern from *:
    const double DIFFERENCE_STEP "1e-4"


cdef inline bint has_own_hessian(const Pack* pack) noexcept nogil:
    """Whether the kernel gives the Hessian, or `second` for gamma_hessian."""
    if pack.family == PROFILE:
        return pack.first_option == 0
    # For events, gamma_hessian would take a time in proportion to the square of their number.
    return pack.family <= GAMMA and not pack.one_bin


cdef void gamma_hessian(Pack* pack) noexcept nogil:
    """Finish the Hessian of a sum of gamma terms.

    With Rᵢ = (z − 1)/(1 − θᵢ(z − 1)), and ⟨f⟩ the coefficient of zᵏ in f·G over that in G, a kernel gives
    `gradient` = ⟨Rᵢ⟩ and `second` = ⟨Rᵢ²⟩. In nominal means and scales,
        Hᵢⱼ = aᵢaⱼ (⟨RᵢRⱼ⟩ − ⟨Rᵢ⟩⟨Rⱼ⟩) + δᵢⱼ aᵢθᵢ ⟨Rᵢ²⟩,   and   RᵢRⱼ = (Rᵢ − Rⱼ)/(θᵢ − θⱼ).
    For x = |θᵢ − θⱼ|·|R| that quotient is good to 1e-16/x, and the mean of the two squares to x².
    """
    cdef vec* entry = pack.hessian
    cdef vec* size = pack.work  # |R|²
    cdef vec gap, product
    cdef Py_ssize_t i, j
    for i in range(pack.rows):
        size[i] = magnitude(pack.second[i]) + pack.gradient[i] * pack.gradient[i]
        for j in range(i):
            gap = pack.scale[i] - pack.scale[j]
            product = where(
                less(1e-10, gap * gap * (size[i] + size[j])),
                (pack.gradient[i] - pack.gradient[j]) / gap,
                0.5 * (pack.second[i] + pack.second[j]),
            )
            product -= pack.gradient[i] * pack.gradient[j]
            entry[j] = pack.nominal_mean[i] * pack.nominal_mean[j] * product
        product = pack.nominal_mean[i] * (pack.second[i] - pack.gradient[i] * pack.gradient[i])
        entry[i] = pack.nominal_mean[i] * (product + pack.nominal_scale[i] * pack.second[i])
        entry += i + 1


cdef vec cell_dot(const Pack* pack, const Py_ssize_t* ends, const vec* a, const vec* b) noexcept nogil:
    """Σ a·b over a cell's terms."""
    cdef vec partial = splat(0.0)
    cdef Py_ssize_t j
    for j in range(ends[0] // LANES, (ends[1] + LANES - 1) // LANES):
        partial += where(in_cell(j, ends), a[j] * b[j], 0.0)
    return bin_sum(pack, partial)


cdef vec factor_range(const Pack* pack, const Py_ssize_t* ends, vec* mean) noexcept nogil:
    """Return the change in a cell's φ over which the gradient is smooth, and set its nominal mean.

    That is φ itself, or for a small φ what it takes for the cell's mean, spread or scale to count in the bin.
    """
    cdef vec total = bin_total(pack, pack.mean), nominal = splat(0.0), current = splat(0.0)
    cdef vec heaviest = splat(0.0)
    cdef Py_ssize_t j
    for j in range(ends[0] // LANES, (ends[1] + LANES - 1) // LANES):
        nominal += where(in_cell(j, ends), pack.nominal_mean[j], 0.0)
        current += where(in_cell(j, ends), pack.mean[j], 0.0)
        heaviest = larger(heaviest, where(in_cell(j, ends), pack.nominal_scale[j], 0.0))
    mean[0] = nominal = bin_sum(pack, nominal)
    total = larger(total, 1e-100)
    if pack.family != ASY and pack.family != BOHM_ZECH:  # these depend on ratios of the means, however small
        total = where(less(0.0, pack.k), total, larger(total, 1.0))
    cdef vec tilt = larger(magnitude(pack.k - total), square_root(pack.k)) / total  # the typical |z − 1|
    cdef vec variance = cell_dot(pack, ends, pack.nominal_mean, pack.nominal_scale)
    cdef vec rate = nominal / total + tilt * bin_max(pack, heaviest) + square_root(variance / total)
    return where(less(0.0, nominal), larger(bin_sum(pack, current) / nominal, ONE / rate), 1.0)


cdef void differenced_hessian(Pack* pack, Regime regime, vec* space) noexcept nogil:
    """Difference the gradient in each factor in turn, for the kernels that give no Hessian.

    Each mixed derivative comes twice. The one from the step that moves more events has the more weight.
    """
    cdef Py_ssize_t datasets = pack.cells, rows = pack.rows, d, other, j, point
    cdef Pack moved = pack[0]
    moved.wanted = GRADIENTS
    moved.mean, moved.scale, moved.gradient = space, space + rows, space + 2 * rows
    cdef vec* change = space + 3 * rows
    cdef vec* weight = change + rows
    cdef const Py_ssize_t* ends = pack.cell_ends
    cdef vec step, shift, derivative
    cdef vec* entry
    fill(pack.hessian, datasets * (datasets + 1) // 2, splat(0.0))
    for d in range(datasets):
        step = DIFFERENCE_STEP * factor_range(pack, ends + d, &weight[d])
        weight[d] *= step
        if not any_lane(less(0.0, weight[d])):
            continue
        fill(change, rows, splat(0.0))
        for point in range(1, 4):
            for j in range(rows):
                shift = where(in_cell(j, ends + d), <double>point * step, 0.0)
                moved.mean[j] = pack.mean[j] + shift * pack.nominal_mean[j]
                moved.scale[j] = pack.scale[j] + shift * pack.nominal_scale[j]
            run_kernel(&moved, regime)
            for j in range(rows):
                change[j] += FORWARD_DIFFERENCE[point] * (moved.gradient[j] - pack.gradient[j])
        for other in range(datasets):
            derivative = cell_dot(pack, ends + other, pack.nominal_mean, change) / step
            if other < d:
                entry = &pack.hessian[d * (d + 1) // 2 + other]
                shift = weight[d] / larger(weight[d] + weight[other], 1e-300)
                entry[0] += shift * (derivative - entry[0])
            else:
                pack.hessian[other * (other + 1) // 2 + d] = derivative
