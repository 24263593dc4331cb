# Programs on blocks of events. An instruction runs over a whole block, which pays for interpreting it, and
# its result waits in the first-level cache. The last instructions add to the cells' sums, so that nothing
# is written for each event.
#
# Needs: functions, operations, simd/. Offers: EventProgram.

from libc.string cimport memcpy, memset


cdef enum:
    EVENT_BLOCK = 256
    REGISTER = EVENT_BLOCK + 8  # the sum of a cell may read one vector past the block


cdef enum BlockOperation:
    # In the order of BLOCK_INSTRUCTIONS in mcllh_root/expressions/blocks.py, after those on numbers.
    OP_SINE_AND_COSINE = 100    # the cosine goes to the register y
    OP_LONG_LOG                 # the rest goes to the register y
    OP_EXP_OF_PRODUCT
    # The target of the following is a row of the result.
    OP_STORE                    # x, for each event
    OP_SUM                      # add z Σ x y to each cell, for a z that all events share
    OP_LOWEST                   # lower the first entry to the least x
    OP_LARGEST                  # each cell's largest x
    OP_AT_LARGEST               # x y for the first event that has it


cdef struct EventBlock:
    Py_ssize_t start            # its first event
    Py_ssize_t size
    double** registers
    Py_ssize_t columns          # how many of them point into the events' arrays
    double* result
    Py_ssize_t width            # of a row of the result
    # A part is what one cell has of the block.
    Py_ssize_t parts
    Py_ssize_t[EVENT_BLOCK] cell
    Py_ssize_t[EVENT_BLOCK + 1] bounds
    Py_ssize_t[EVENT_BLOCK] best      # its cell's largest event so far, or −1 if that came earlier
    bint continued              # whether the first part's cell began in an earlier block


cdef inline vec is_true(vec x) noexcept nogil:
    return where(equal(x, 0.0), 0.0, 1.0)


cdef inline vec is_at_most(vec x, vec y) noexcept nogil:
    return where(less(x, y) | equal(x, y), 1.0, 0.0)


cdef inline void fill_arithmetic(int operation, Py_ssize_t n, vec* out, vec* x, vec* y) noexcept nogil:
    """Add, subtract or multiply, with the loop unrolled: its own steps would take as long as the work."""
    cdef Py_ssize_t _, k
    for _ in range(n // ABREAST):
        for k in range(ABREAST):
            if operation == OP_MULTIPLY:
                out[k] = x[k] * y[k]
            else:
                out[k] = x[k] + y[k] if operation == OP_ADD else x[k] - y[k]
        out, x, y = out + ABREAST, x + ABREAST, y + ABREAST


cdef void operate_on_block(int operation, Py_ssize_t n, vec* out, vec* x, vec* y, vec* z) noexcept nogil:
    """Do to n vectors what `operate` does to numbers."""
    cdef Py_ssize_t i
    if operation == OP_ADD:
        fill_arithmetic(OP_ADD, n, out, x, y)
    elif operation == OP_SUBTRACT:
        fill_arithmetic(OP_SUBTRACT, n, out, x, y)
    elif operation == OP_SQUARE:
        fill_arithmetic(OP_MULTIPLY, n, out, x, x)
    elif operation == OP_MULTIPLY:
        fill_arithmetic(OP_MULTIPLY, n, out, x, y)
    elif operation == OP_DIVIDE:
        for i in range(n):
            out[i] = x[i] / y[i]
    elif operation == OP_NEGATIVE:
        for i in range(n):
            out[i] = -x[i]
    elif operation == OP_CHAIN:
        for i in range(n):
            out[i] = where(equal(y[i], 0.0), 0.0, x[i] * y[i])
    elif operation == OP_WHERE:
        for i in range(n):
            out[i] = where(equal(x[i], 0.0), z[i], y[i])
    elif operation == OP_EQUAL:
        for i in range(n):
            out[i] = where(equal(x[i], y[i]), 1.0, 0.0)
    elif operation == OP_UNEQUAL:
        for i in range(n):
            out[i] = where(equal(x[i], y[i]), 0.0, 1.0)
    elif operation == OP_LESS:
        for i in range(n):
            out[i] = where(less(x[i], y[i]), 1.0, 0.0)
    elif operation == OP_AT_MOST:
        for i in range(n):
            out[i] = is_at_most(x[i], y[i])
    elif operation == OP_GREATER:
        for i in range(n):
            out[i] = where(less(y[i], x[i]), 1.0, 0.0)
    elif operation == OP_AT_LEAST:
        for i in range(n):
            out[i] = is_at_most(y[i], x[i])
    elif operation == OP_AND:
        for i in range(n):
            out[i] = is_true(x[i]) * is_true(y[i])
    elif operation == OP_OR:
        for i in range(n):
            out[i] = larger(is_true(x[i]), is_true(y[i]))
    elif operation == OP_NOT:
        for i in range(n):
            out[i] = 1.0 - is_true(x[i])
    elif operation == OP_ABS:
        for i in range(n):
            out[i] = magnitude(x[i])
    elif operation == OP_MIN:
        for i in range(n):
            out[i] = where(equal(x[i], x[i]), smaller(x[i], y[i]), x[i])
    elif operation == OP_MAX:
        for i in range(n):
            out[i] = where(equal(x[i], x[i]), larger(x[i], y[i]), x[i])
    elif operation == OP_SQRT:
        for i in range(n):
            out[i] = square_root(x[i])
    elif operation == OP_POWER:
        fill_power(out, n, x, y)
    elif operation == OP_LOG:
        fill_log(out, n, x)
    elif operation == OP_EXP:
        fill_exp(out, n, x)
    elif operation == OP_EXP_OF_PRODUCT:
        fill_exp_of_product(out, n, x, y, z)
    elif operation == OP_LONG_LOG:
        for i in range(n):
            out[i] = long_log(x[i], &y[i])
    elif operation == OP_SINE_AND_COSINE:
        fill_sine_and_cosine(out, y, n, x)
    else:
        for i in range(n * LANES):
            (<double*>out)[i] = operate(operation, (<double*>x)[i], (<double*>y)[i], (<double*>z)[i])


cdef inline double sum_of_products(const double* x, const double* y, Py_ssize_t size) noexcept nogil:
    cdef vec a = splat(0.0), b = a, c = a, d = a
    cdef Py_ssize_t i = 0
    while i + 4 * LANES <= size:
        a += load(x + i) * load(y + i)
        b += load(x + i + LANES) * load(y + i + LANES)
        c += load(x + i + 2 * LANES) * load(y + i + 2 * LANES)
        d += load(x + i + 3 * LANES) * load(y + i + 3 * LANES)
        i += 4 * LANES
    while i < size:
        a += where(less(lane_numbers(), <double>(size - i)), load(x + i) * load(y + i), 0.0)
        i += LANES
    return sum_lanes((a + b) + (c + d))


cdef inline double extreme(const double* x, Py_ssize_t size, double sign) noexcept nogil:
    """The largest of sign·x."""
    cdef vec a = splat(-INFINITY), b = a
    cdef Py_ssize_t i = 0
    while i + 2 * LANES <= size:
        a = larger(a, sign * load(x + i))
        b = larger(b, sign * load(x + i + LANES))
        i += 2 * LANES
    while i < size:
        a = larger(a, where(less(lane_numbers(), <double>(size - i)), sign * load(x + i), -INFINITY))
        i += LANES
    return largest_lane(larger(a, b))


cdef void collect(
    int operation, EventBlock* block, double* row, const double* x, const double* y, double z
) noexcept nogil:
    """Carry out an instruction that writes to a `row` of the result."""
    cdef Py_ssize_t part, first, stop
    cdef double top
    cdef double* entry
    if operation == OP_STORE:
        memcpy(row + block.start, x, block.size * sizeof(double))
        return
    if operation == OP_LOWEST:
        row[0] = min(row[0], -extreme(x, block.size, -1.0))
        return
    for part in range(block.parts):
        first, stop, entry = block.bounds[part], block.bounds[part + 1], row + block.cell[part]
        if operation == OP_SUM:
            entry[0] += z * sum_of_products(x + first, y + first, stop - first)
        elif operation == OP_LARGEST:
            top = extreme(x + first, stop - first, 1.0)
            block.best[part] = -1
            if part > 0 or not block.continued or top > entry[0]:
                while first < stop - 1 and x[first] != top:
                    first += 1
                block.best[part], entry[0] = first, top
        elif block.best[part] >= 0:
            entry[0] = x[block.best[part]] * y[block.best[part]]


cdef inline Py_ssize_t find_parts(EventBlock* block, const int64_t* offsets, Py_ssize_t cell) noexcept nogil:
    """Split a block among its cells, of which none is before `cell`. Return the last of them."""
    cdef Py_ssize_t at = 0
    block.parts = 0
    while at < block.size:
        while offsets[cell + 1] <= block.start + at:
            cell += 1
        at = min(offsets[cell + 1] - block.start, block.size)
        block.cell[block.parts] = cell
        block.parts += 1
        block.bounds[block.parts] = at
    block.continued = offsets[block.cell[0]] < block.start
    return cell


cdef void run_block(const int32_t* code, Py_ssize_t instructions, EventBlock* block) noexcept nogil:
    cdef Py_ssize_t i, vectors = ((block.size - 1) // (LANES * ABREAST) + 1) * ABREAST
    cdef const int32_t* row
    cdef double* x
    cdef double* y
    cdef double* z
    cdef Py_ssize_t fetched = 0, share = EVENT_BLOCK // (8 * instructions) + 1, j, _
    for i in range(instructions):
        # The next block's columns are fetched meanwhile, a few cache lines with each instruction.
        for _ in range(min(share, (EVENT_BLOCK - fetched) // 8)):
            for j in range(block.columns):
                prefetch(block.registers[j] + fetched)
            fetched += 8
        row = code + 5 * i
        x, y, z = block.registers[row[2]], block.registers[row[3]], block.registers[row[4]]
        if row[0] < OP_STORE:
            operate_on_block(row[0], vectors, <vec*>block.registers[row[1]], <vec*>x, <vec*>y, <vec*>z)
        else:
            collect(row[0], block, block.result + row[1] * block.width, x, y, z[0])


cdef class EventProgram:
    """A program on the events of cells. See ``mcllh_root/kernels/_portable.pyi`` for the arguments."""

    cdef const int32_t[:, ::1] code
    cdef const int64_t[::1] offsets
    cdef Py_ssize_t events, columns, numbers, registers, rows, width

    def __init__(self, code, Py_ssize_t columns, Py_ssize_t numbers, offsets, Py_ssize_t rows):
        code = np.array(code, np.int32).reshape(-1, 5)
        self.code, self.offsets = code, np.array(offsets, np.int64)
        self.events = offsets[len(offsets) - 1]
        require_offsets(self.offsets, self.events)
        self.columns, self.numbers, self.rows = columns, numbers, rows
        operation, target = code[:, 0], code[:, 1]
        collects = operation >= OP_STORE
        writes_y = (operation == OP_SINE_AND_COSINE) | (operation == OP_LONG_LOG)
        written = np.append(target[~collects], code[writes_y, 3])
        stores = np.count_nonzero(operation == OP_STORE)
        if (
            min(columns, numbers) < 0
            or (code < 0).any()
            or (written < self.columns + numbers).any()
            or (target[collects] >= rows).any()
            or stores not in (0, np.count_nonzero(collects))
        ):
            raise ValueError("the program writes where it may not")
        self.registers = max(self.columns + numbers, int(np.append(written, code[:, 2:]).max(initial=0)) + 1)
        self.width = self.events if stores else len(offsets) - 1

    def run(self, tuple columns not None, const double[::1] numbers not None, Py_ssize_t first=0, stop=None):
        cdef Py_ssize_t end = self.events if stop is None else stop
        if not 0 <= first <= end <= self.events:
            raise ValueError(f"there are no events from {first} to {end}")
        if len(columns) != self.columns:
            raise ValueError(f"there are {len(columns)} columns, expected {self.columns}")
        cdef const double* number = read_from(numbers, self.numbers, "numbers")
        result = np.zeros((self.rows, self.width))
        if result.size == 0 or self.code.shape[0] == 0:
            return result
        cdef double[:, ::1] table = result
        cdef EventBlock block
        memset(&block, 0, sizeof(block))
        block.result, block.width, block.columns = &table[0, 0], self.width, self.columns
        block.start = first - first % EVENT_BLOCK  # the same blocks give the same bits
        # Registers start on cache lines. After them come the pointers to them, and those to the columns.
        cdef void* memory = calloc(self.registers * (REGISTER + 2) + 8, sizeof(double))
        if memory == NULL:
            raise MemoryError
        cdef double* space = <double*>((<uintptr_t>memory + 63) // 64 * 64)
        block.registers = <double**>(space + self.registers * REGISTER)
        cdef const double** sources = <const double**>(block.registers + self.registers)
        cdef Py_ssize_t i
        try:
            for i in range(self.columns):
                sources[i] = read_from(columns[i], self.events, "a column")
                if columns[i] is None:
                    raise TypeError("a column is missing")
            with nogil:
                self.run_blocks(&block, end, space, sources, number)
        finally:
            free(memory)
        return result

    cdef void run_blocks(
        self, EventBlock* block, Py_ssize_t end, double* space, const double** columns, const double* numbers
    ) noexcept nogil:
        cdef Py_ssize_t i, cell = 0
        cdef double* column
        for i in range(self.registers):
            block.registers[i] = space + i * REGISTER
        for i in range(self.numbers):
            fill(<vec*>block.registers[self.columns + i], REGISTER // LANES, splat(numbers[i]))
        while block.start < end:
            block.size = min(EVENT_BLOCK, self.events - block.start)
            for i in range(self.columns):
                column = <double*>columns[i] + block.start
                if block.start + REGISTER > self.events:  # whole vectors would reach past the end
                    column = <double*>memcpy(space + i * REGISTER, column, block.size * sizeof(double))
                block.registers[i] = column
            cell = find_parts(block, &self.offsets[0], cell)
            run_block(&self.code[0, 0], self.code.shape[0], block)
            block.start += EVENT_BLOCK
