# The terms of log L that belong to no bin: constraints, each with its auxiliary datum, and penalties.
#
# Needs: tables, work, simd/, objective.pxd. Offers: constraints_constant, add_constraints.


cdef double constraints_constant(const Tables* tables, const double* auxiliary) noexcept nogil:
    """What the constraints add where every parameter equals its measurement, if they are independent."""
    cdef const ConstraintRow* row
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(tables.constraint_count):
        row = &tables.constraints[i]
        if row.scale > 0:
            total += lane(poisson_peak(splat(auxiliary[i])), 0)
        else:
            total -= math.log(0.5 * (row.below + row.above) * math.sqrt(2.0 * math.M_PI))
    return total


cdef inline void add_curvature(Work* work, Py_ssize_t i, Py_ssize_t j, double amount) noexcept nogil:
    """Add a part that the Hessian of −log L and its expectation share."""
    entry(&work.out.hessian, i, j)[0] -= amount
    entry(&work.out.information, i, j)[0] += amount


cdef double add_joint(Work* work, const JointRow* joint, Order order) noexcept nogil:
    cdef const int64_t* members = work.tables.members + joint.first_member
    cdef const double* weights = work.tables.weights + joint.first_weight
    cdef double* pulls = work.pulls + work.tables.constraint_count
    cdef const ConstraintRow* row
    cdef const ConstraintRow* other
    cdef Py_ssize_t size = joint.members, i, j
    cdef double total = 0.0, part
    for i in range(size):
        pulls[i] = work.pulls[members[i]]
    for i in range(size):
        row, part = &work.tables.constraints[members[i]], dot(weights + i * size, pulls, size)
        total -= 0.5 * part * pulls[i]
        if order != LOGL:
            work.out.gradient[row.parameter] -= part / row.above
        for j in range(size if order == SECOND_ORDER else 0):
            other = &work.tables.constraints[members[j]]
            if other.parameter <= row.parameter:
                add_curvature(
                    work, row.parameter, other.parameter, weights[i * size + j] / (row.above * other.above)
                )
    return total


cdef double add_penalty(Work* work, const PenaltyRow* penalty, Order order) noexcept nogil:
    cdef const FormulaRow* formula = &work.tables.formulas[penalty.formula]
    cdef const DerivativeRow* first = work.tables.derivatives + formula.first_derivative
    cdef const DerivativeRow* second = work.tables.derivatives + formula.first_second_derivative
    cdef double value = work.registers[formula.place], precision = 1.0 / (penalty.width * penalty.width), part
    cdef Py_ssize_t i, j
    if not math.isfinite(value):
        return -INFINITY
    if order != LOGL:
        add_formula_gradient(work, formula, -value * precision)
    for i in range(formula.derivatives if order == SECOND_ORDER else 0):
        for j in range(i + 1):
            part = precision * derivative_of(work, &first[i]) * derivative_of(work, &first[j])
            add_curvature(work, first[i].parameter, first[j].parameter, part)
    for i in range(formula.second_derivatives if order == SECOND_ORDER else 0):
        part = value * precision * derivative_of(work, &second[i])
        entry(&work.out.hessian, second[i].parameter, second[i].other)[0] -= part
    return -0.5 * precision * value * value


cdef double add_constraints(Work* work, const double* x, Order order) noexcept nogil:
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t i
    cdef const ConstraintRow* row
    cdef double total = 0.0, value, count, excess, precision, first, second, expected
    for i in range(tables.constraint_count):
        row = &tables.constraints[i]
        value, count = x[row.parameter], work.seen.auxiliary[i]
        if row.scale > 0:
            if value < 0 or (value == 0 and count > 0):
                return -INFINITY
            excess = row.scale * value - count
            if excess < -0.5 * count:
                total += count * math.log(row.scale * value / count) - excess
            else:
                total += (count * math.log1p(excess / count) if count > 0 else 0.0) - excess
            value = max(value, 1e-100)
            first, second = count / value - row.scale, count / (value * value)
            # As in a bin, a mean of 0 without a count would seem infinitely informative.
            expected = row.scale / value if row.scale * value > 1e-3 else max(1e3 * row.scale**2, second)
        else:
            precision = 1.0 / (row.below if value < count else row.above)
            work.pulls[i] = (value - count) * precision
            total -= 0.5 * work.pulls[i] * work.pulls[i]
            first, second, expected = -work.pulls[i] * precision, precision * precision, precision * precision
        if order != LOGL:
            work.out.gradient[row.parameter] += first
        if order == SECOND_ORDER:
            entry(&work.out.hessian, row.parameter, row.parameter)[0] -= second
            entry(&work.out.information, row.parameter, row.parameter)[0] += expected
    for i in range(tables.joint_count):
        total += add_joint(work, &tables.joints[i], order)
    for i in range(tables.penalty_count):
        total += add_penalty(work, &tables.penalties[i], order)
    return total + work.seen.constant
