# The operations of the expression language on plain numbers, and programs made of them. Each gives what
# its entry of OPERATIONS in mcllh_root/expressions/operations.py gives, and NaN where that one refuses.
#
# Needs: nothing. Offers: operate, run_scalar, run_program.

from libc cimport math as libm
from libc.stdint cimport int32_t, uint64_t


cdef enum Operation:
    # In the order of INSTRUCTIONS in mcllh_root/expressions/programs.py.
    OP_ADD, OP_SUBTRACT, OP_MULTIPLY, OP_DIVIDE, OP_NEGATIVE, OP_SQUARE, OP_CHAIN, OP_WHERE
    OP_EQUAL, OP_UNEQUAL, OP_LESS, OP_AT_MOST, OP_GREATER, OP_AT_LEAST, OP_AND, OP_OR, OP_NOT, OP_XOR, OP_BOOL
    OP_ABS, OP_MIN, OP_MAX, OP_SQRT, OP_POWER, OP_EXP, OP_LOG, OP_SIN, OP_COS
    OP_CBRT, OP_HYPOT, OP_EXP2, OP_EXPM1, OP_LOG2, OP_LOG10, OP_LOG1P
    OP_TAN, OP_ASIN, OP_ACOS, OP_ATAN, OP_ATAN2, OP_SINH, OP_COSH, OP_TANH, OP_ASINH, OP_ACOSH, OP_ATANH
    OP_FLOOR_DIVIDE, OP_FMOD, OP_MOD, OP_FLOOR, OP_CEIL, OP_TRUNC, OP_ROUND, OP_RINT, OP_COPYSIGN
    OP_BIT_AND, OP_BIT_OR, OP_BIT_XOR, OP_SHIFT_LEFT, OP_SHIFT_RIGHT
    OP_ERF, OP_ERFC, OP_GAMMA, OP_LOG_GAMMA, OP_POLYGAMMA, OP_PROB


cdef double floored_remainder(double x, double y) noexcept nogil:
    """The remainder with the sign of y."""
    cdef double rest = libm.fmod(x, y)
    if rest == 0:
        return libm.copysign(0.0, y)
    return rest + y if (rest < 0) != (y < 0) else rest


cdef double floored_quotient(double x, double y) noexcept nogil:
    """The quotient that goes with that remainder: 1 // 0.1 is 9, though 1 / 0.1 rounds to 10."""
    if y == 0:
        return x / y
    cdef double rest = libm.fmod(x, y)
    cdef double whole = libm.rint((x - rest) / y) - <double>(rest != 0 and (rest < 0) != (y < 0))
    return libm.copysign(0.0, x / y) if whole == 0 else whole


cdef double on_bits(int operation, double x, double y) noexcept nogil:
    if not (x == libm.trunc(x) and y == libm.trunc(y) and max(libm.fabs(x), libm.fabs(y)) < 2.0**63):
        return libm.NAN
    cdef int64_t left = <int64_t>x, right = <int64_t>y
    if operation == OP_BIT_AND:
        return left & right
    if operation == OP_BIT_OR:
        return left | right
    if operation == OP_BIT_XOR:
        return left ^ right
    if operation == OP_SHIFT_LEFT:
        return <int64_t>(<uint64_t>left << right) if 0 <= right < 64 else 0
    return left >> (right if 0 <= right < 64 else 63)


cdef double hurwitz_zeta(double s, double x) noexcept nogil:
    """Σ (x + k)^−s over k ≥ 0, for whole s ≥ 1. For s = 1 it is −ψ(x), the sum less its infinite part."""
    cdef double total = 0.0, part = x - libm.floor(x), term
    cdef int i
    if x < 0 and part > 0:
        # The terms below 0 are a difference of two such sums above it.
        term = libm.pow(-1.0, s)
        total = hurwitz_zeta(s, part) + term * hurwitz_zeta(s, libm.ceil(x) - x)
        return total - term * hurwitz_zeta(s, 1.0 - x)
    if x < 0:
        return libm.NAN if s == 1 else INFINITY
    while x < 12.0 + s:
        total += libm.pow(x, -s)
        x += 1.0
    # Euler and Maclaurin's series for the rest (DLMF 25.11.43).
    term = s * libm.pow(x, -s - 1.0)
    for i in range(8):
        total += STIRLING[i] * term
        term *= (s + 2 * i + 1) * (s + 2 * i + 2) / ((2 * i + 1) * (2 * i + 2) * x * x)
    return total + 0.5 * libm.pow(x, -s) + (-libm.log(x) if s == 1 else libm.pow(x, 1.0 - s) / (s - 1.0))


cdef double polygamma(double order, double x) noexcept nogil:
    if not (0 <= order <= 170 and order == libm.floor(order)):
        return libm.NAN
    return libm.pow(-1.0, order + 1.0) * libm.tgamma(order + 1.0) * hurwitz_zeta(order + 1.0, x)


cdef double upper_gamma(double a, double x) noexcept nogil:
    """Q(a, x), by its series below x = a + 1 and its continued fraction above (DLMF 8.7.1 and 8.9.2)."""
    if not (0 <= a < 1e6 and x >= 0) or a == x == 0:
        return libm.NAN  # for larger a, the logs in `front` would cancel to fewer than 8 digits
    if a == 0 or x == 0 or x == INFINITY:
        return x == 0
    cdef double front = libm.exp(a * libm.log(x) - x - libm.lgamma(a)), total, term, n = 0.0, above, below
    if x < a + 1.0:
        total = term = 1.0 / a
        while term > 1e-17 * total:
            n += 1.0
            term *= x / (a + n)
            total += term
        return 1.0 - front * total
    # Lentz's method.
    above, below, term = INFINITY, x + 1.0 - a, 0.0
    total = 1.0 / below
    while libm.fabs(term - 1.0) > 1e-15:
        n += 1.0
        below = x + 2.0 * n + 1.0 - a + n * (a - n) / below
        above = x + 2.0 * n + 1.0 - a + n * (a - n) / above
        term = above / below
        total *= term
    return front * total


cdef double operate(int operation, double x, double y, double z) noexcept nogil:
    if operation == OP_ADD:
        return x + y
    elif operation == OP_SUBTRACT:
        return x - y
    elif operation == OP_MULTIPLY:
        return x * y
    elif operation == OP_DIVIDE:
        return x / y
    elif operation == OP_NEGATIVE:
        return -x
    elif operation == OP_SQUARE:
        return x * x
    elif operation == OP_CHAIN:
        return 0.0 if y == 0 else x * y
    elif operation == OP_WHERE:
        return y if x != 0 else z
    elif operation == OP_EQUAL:
        return x == y
    elif operation == OP_UNEQUAL:
        return x != y
    elif operation == OP_LESS:
        return x < y
    elif operation == OP_AT_MOST:
        return x <= y
    elif operation == OP_GREATER:
        return x > y
    elif operation == OP_AT_LEAST:
        return x >= y
    elif operation == OP_AND:
        return x != 0 and y != 0
    elif operation == OP_OR:
        return x != 0 or y != 0
    elif operation == OP_NOT:
        return x == 0
    elif operation == OP_XOR:
        return (x != 0) != (y != 0)
    elif operation == OP_BOOL:
        return x != 0
    elif operation == OP_ABS:
        return libm.fabs(x)
    elif operation == OP_MIN:
        return x if x < y or x != x else y
    elif operation == OP_MAX:
        return x if x > y or x != x else y
    elif operation == OP_POWER:
        return libm.pow(x, y)
    elif operation == OP_SQRT:
        return libm.sqrt(x)
    elif operation == OP_EXP:
        return libm.exp(x)
    elif operation == OP_LOG:
        return libm.log(x)
    elif operation == OP_SIN:
        return libm.sin(x)
    elif operation == OP_COS:
        return libm.cos(x)
    elif operation == OP_CBRT:
        return libm.cbrt(x)
    elif operation == OP_EXP2:
        return libm.exp2(x)
    elif operation == OP_EXPM1:
        return libm.expm1(x)
    elif operation == OP_LOG2:
        return libm.log2(x)
    elif operation == OP_LOG10:
        return libm.log10(x)
    elif operation == OP_LOG1P:
        return libm.log1p(x)
    elif operation == OP_TAN:
        return libm.tan(x)
    elif operation == OP_ASIN:
        return libm.asin(x)
    elif operation == OP_ACOS:
        return libm.acos(x)
    elif operation == OP_ATAN:
        return libm.atan(x)
    elif operation == OP_SINH:
        return libm.sinh(x)
    elif operation == OP_COSH:
        return libm.cosh(x)
    elif operation == OP_TANH:
        return libm.tanh(x)
    elif operation == OP_ASINH:
        return libm.asinh(x)
    elif operation == OP_ACOSH:
        return libm.acosh(x)
    elif operation == OP_ATANH:
        return libm.atanh(x)
    elif operation == OP_FLOOR:
        return libm.floor(x)
    elif operation == OP_CEIL:
        return libm.ceil(x)
    elif operation == OP_TRUNC:
        return libm.trunc(x)
    elif operation == OP_ROUND:
        return libm.round(x)
    elif operation == OP_RINT:
        return libm.rint(x)
    elif operation == OP_ERF:
        return libm.erf(x)
    elif operation == OP_ERFC:
        return libm.erfc(x)
    elif operation == OP_HYPOT:
        return libm.hypot(x, y)
    elif operation == OP_ATAN2:
        return libm.atan2(x, y)
    elif operation == OP_FMOD:
        return libm.fmod(x, y)
    elif operation == OP_COPYSIGN:
        return libm.copysign(x, y)
    elif operation == OP_FLOOR_DIVIDE:
        return floored_quotient(x, y)
    elif operation == OP_MOD:
        return floored_remainder(x, y)
    elif operation == OP_GAMMA:
        return libm.tgamma(x)
    elif operation == OP_LOG_GAMMA:
        return libm.lgamma(x)
    elif operation == OP_POLYGAMMA:
        return polygamma(x, y)
    elif operation == OP_PROB:
        return upper_gamma(0.5 * y, 0.5 * x)
    return on_bits(operation, x, y)


cdef void run_scalar(const int32_t* code, Py_ssize_t instructions, double* registers) noexcept nogil:
    """Run rows of (operation, target, three operands)."""
    cdef Py_ssize_t i
    cdef const int32_t* row
    for i in range(instructions):
        row = code + 5 * i
        registers[row[1]] = operate(row[0], registers[row[2]], registers[row[3]], registers[row[4]])


cdef int require_code(const int32_t[:, ::1] code, Py_ssize_t registers) except -1:
    """Refuse a program that would reach outside its registers."""
    cdef Py_ssize_t i, j
    if code.shape[1] != 5:
        raise ValueError("an instruction has five numbers")
    for i in range(code.shape[0]):
        for j in range(1, 5):
            if not 0 <= code[i, j] < registers:
                raise ValueError(f"no register {code[i, j]} among {registers}")
    return 0


def run_program(const int32_t[:, ::1] code not None, double[::1] registers not None):
    """Run a scalar program on its registers, in place."""
    require_code(code, registers.shape[0])
    if code.shape[0]:
        run_scalar(&code[0, 0], code.shape[0], &registers[0])
