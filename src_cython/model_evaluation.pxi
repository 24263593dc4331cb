# log L of a whole model, region by region, and the objects through which Python holds a model and its data.


cdef double add_region(Work* work, Py_ssize_t r, const double* x, Order order) noexcept nogil:
    cdef const RegionRow* region = &work.tables.regions[r]
    cdef Arrays arrays = (<Plan>work.plans[r]).arrays
    cdef Family family = (<Plan>work.plans[r]).blank.family
    if not set_factors(work, region, x, order):
        return -INFINITY
    if region.reweighted and not set_reweighted_terms(work, region, &arrays):
        return -INFINITY
    arrays.norms, arrays.norm_slope = work.norms, work.norm_slope
    if region.by_cell:
        arrays.cell_scale = work.cell_scale + region.first_cell
    if work.detailed:
        arrays.logl = work.bin_logl + region.first_bin
        clear(arrays.logl, region.bins)
    cdef double paid = clip_totals(work, region, &arrays) if region.clips_total else 0.0
    if work.refusal != ALLOWED:
        return -INFINITY
    if order == LOGL:
        return (<Plan>work.plans[r]).sum_bins(&arrays, VALUE, work.scratch) - paid

    cdef Wanted wanted = SLOPES
    if region.by_cell or work.detailed or order == SECOND_ORDER:
        arrays.cell_slope = work.cell_slope + region.first_cell
        clear(arrays.cell_slope, arrays.datasets * region.bins)
    if order == SECOND_ORDER and family != POISSON:
        wanted, arrays.cell_hessian = HESSIAN, work.cell_hessian
    if region.reweighted:
        if wanted == HESSIAN:
            (<Plan>work.plans[r]).sum_bins(&arrays, HESSIAN, work.scratch)
        wanted, arrays.slope, arrays.cell_hessian = SLOPES, work.slope, NULL
        if arrays.offsets == NULL and family != POISSON and family != PROFILE:
            wanted, arrays.shape_slope = BOTH_SLOPES, work.shape_slope
    cdef double logl = (<Plan>work.plans[r]).sum_bins(&arrays, wanted, work.scratch)
    add_gradient(work, region, &arrays, x)
    if order == SECOND_ORDER:
        if r == 0 or work.tables.regions[r - 1].ends_panel:
            open_panel(work, region)
        add_hessian(work, region, &arrays, x, family == POISSON)
        if region.ends_panel:
            close_panel(work, region)
    return logl - paid


cdef double sum_regions(Work* work, const double* x, Order order) noexcept nogil:
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t size = tables.parameters, i, parameter
    cdef double logl = 0.0
    work.refusal = ALLOWED
    set_parameters(work, x, order)
    if order != LOGL:
        clear(work.gradient, size)
        clear(work.by_basis, tables.basis_count)
    if order == SECOND_ORDER:
        clear(work.hessian, size * size)
        clear(work.information, size * size)
        work.kink_count = work.second.count = work.expected.count = work.even.count = 0
    if order == SECOND_ORDER and work.screening:
        clear(work.even_cross, size * size)
        clear(work.even_square, size)
        clear(work.even_gradient, size)
        clear(work.closed_gradient, size)
    for i in range(tables.region_count):
        logl += add_region(work, i, x, order)
        if work.refusal != ALLOWED:
            return -INFINITY
    for i in range(tables.basis_count if order != LOGL else 0):
        parameter = tables.basis[i].parameter
        work.gradient[parameter] += work.by_basis[i] * work.basis_first[i]
        if order == SECOND_ORDER and tables.basis[i].blend > 0:
            work.hessian[parameter * (size + 1)] += work.by_basis[i] * work.basis_second[i]
            if work.screening:
                work.even_gradient[parameter] += work.by_basis[i]
    return logl + add_constraints(work, x, order)


cdef bint shifted_gradient(
    Work* work, double* x, Py_ssize_t i, double shift, double* gradient
) noexcept nogil:
    cdef double value = x[i]
    x[i], work.shifted, work.shift = value + shift, i, shift
    cdef bint allowed = sum_regions(work, x, GRADIENT) > -INFINITY
    x[i], work.shifted, work.refusal = value, -1, ALLOWED
    copy(gradient, work.gradient, work.tables.parameters)
    return allowed


cdef void add_reweighting_hessian(Work* work, const double* point) noexcept nogil:
    """Fill the rows of the reweightings' parameters, which move a term's mean and scale apart.

    The gradient is differenced with the terms moved along their jets, so no event is visited again.
    """
    cdef const Tables* tables = work.tables
    cdef Py_ssize_t size = tables.parameters, i, j, r
    cdef double* x = work.spare
    cdef double* here = x + size
    cdef double* above = x + 2 * size
    cdef double* below = x + 3 * size
    cdef double step, information
    copy(x, point, size)
    copy(here, work.gradient, size)
    for r in range(tables.reweighting_count):
        i = tables.reweighting_parameters[r]
        information = work.information[i * (size + 1)]
        step = 2e-5 * min(max(math.fabs(x[i]), 1.0), 1.0 / math.sqrt(information + 1e-100))
        step = max(step, 1e-11 * math.fabs(x[i]))
        if not shifted_gradient(work, x, i, step, above):
            step = -step
            shifted_gradient(work, x, i, step, above)
        if shifted_gradient(work, x, i, -step, below):
            for j in range(size):
                work.hessian[lower_index(i, j, size)] = (above[j] - below[j]) / (2.0 * step)
        else:  # a term would go below 0 on that side
            shifted_gradient(work, x, i, 2.0 * step, below)
            for j in range(size):
                work.hessian[lower_index(i, j, size)] = (2 * above[j] - 1.5 * here[j] - 0.5 * below[j]) / step
    copy(work.gradient, here, size)


cdef double evaluate(Work* work, const double* x, Order order) noexcept nogil:
    """Return log L, which is −∞ if the model refuses the point, and leave its derivatives in `work`."""
    if order == SECOND_ORDER and time(NULL) != work.listened:  # a fit may take minutes without the GIL
        with gil:
            (<Workspace>work.owner).hear_signals()
    if work.interrupted:
        work.refusal = INTERRUPTED
        return -INFINITY
    if work.tables.reweighted:
        with gil:
            (<Workspace>work.owner).fetch_jets(x, SECOND_ORDER if work.hessian_follows else order)
        if work.refusal != ALLOWED:
            return -INFINITY
    cdef double logl = sum_regions(work, x, order)
    if order == SECOND_ORDER and logl > -INFINITY:
        add_reweighting_hessian(work, x)
    return logl


cdef class Model:
    """The tables of all regions. See ``mcllh_root/kernels/_portable.pyi``."""

    cdef Tables tables
    cdef dict arrays            # that `tables` points into
    cdef object reweight
    cdef list idle              # workspaces
    cdef bint by_cell           # as any region is
    cdef Py_ssize_t most_rows, most_bins, most_bases, most_columns, most_entries, most_row_numbers, kinks

    def __cinit__(self, Py_ssize_t parameters, dict arrays not None, tuple instructions, reweight):
        cdef Tables* tables = &self.tables
        self.arrays, self.reweight, self.idle = dict(arrays), reweight, []
        tables.parameters, tables.instructions = parameters, instructions
        tables.regions = <RegionRow*>self.table("regions", &tables.region_count)
        tables.samples = <SampleRow*>self.table("samples", &tables.sample_count)
        tables.derivatives = <DerivativeRow*>self.table("derivatives")
        tables.rates = <RateRow*>self.table("rates")
        tables.basis = <BasisRow*>self.table("basis", &tables.basis_count)
        tables.bases = <int32_t*>self.table("bases")
        tables.shifts = <double*>self.table("shifts")
        tables.nominal = <NominalRow*>self.table("nominal")
        tables.bin_factors = <BinFactorRow*>self.table("bin_factors")
        tables.additives = <AdditiveRow*>self.table("additives")
        tables.errors = <ErrorRow*>self.table("errors")
        tables.constraints = <ConstraintRow*>self.table("constraints", &tables.constraint_count)
        tables.correlations = <CorrelationRow*>self.table("correlations", &tables.correlation_count)
        tables.columns = <int64_t*>self.table("columns")
        tables.reweightings = <int64_t*>self.table("reweightings")
        tables.reweighting_parameters = <int64_t*>self.table(
            "reweighting_parameters", &tables.reweighting_count
        )
        tables.code = <int32_t*>self.table("code")
        tables.curved = <uint8_t*>self.table("curved")

        cdef const RegionRow* region
        cdef const SampleRow* sample
        cdef Py_ssize_t r, s, i, entries
        for r in range(tables.region_count):
            region, entries = &tables.regions[r], 0
            for s in range(region.first_sample, region.first_sample + region.samples):
                sample = &tables.samples[s]
                entries += sample.derivatives + sample.rates + sample.bases
                self.most_bases = max(self.most_bases, sample.bases)
                self.kinks += region.bins * (sample.bases > 0)
                for i in range(sample.first_rate, sample.first_rate + sample.rates):
                    tables.lopsided |= math.fabs(tables.rates[i].even) > 0.3 * math.fabs(tables.rates[i].odd)
            tables.cells += (region.samples + region.has_known) * region.bins
            tables.bins += region.bins
            tables.reweighted |= region.reweighted
            self.by_cell |= region.by_cell
            self.kinks += region.bins * region.clips_total
            self.most_rows = max(self.most_rows, region.samples + 1)
            self.most_bins = max(self.most_bins, region.bins)
            self.most_columns = max(self.most_columns, region.columns)
            self.most_entries = max(self.most_entries, entries)
            self.most_row_numbers = max(self.most_row_numbers, (5 * region.samples + 8) * region.columns)
        tables.lopsided |= self.most_bases > 0
        self.kinks = min(self.kinks, max(64, min(2 * parameters, 500)))

    cdef void* table(self, str name, Py_ssize_t* size=NULL) except? NULL:
        if size != NULL:
            size[0] = len(self.arrays[name])
        return address(self.arrays[name], TABLE_TYPES[name])


cdef class Observation:
    """The counts, the simulation's terms and the auxiliary data that a `Model` is held against."""

    cdef Model model
    cdef list plans
    cdef tuple arrays
    cdef Memory memory
    cdef void** plan_addresses
    cdef double* counts
    cdef uint8_t* kept
    cdef double* auxiliary
    cdef double constant
    cdef Py_ssize_t scratch_size, most_terms, most_cell_pairs

    def __cinit__(self, Model model not None, list plans not None, counts, kept, auxiliary, double constant):
        cdef const Tables* tables = &model.tables
        self.model, self.plans, self.arrays = model, list(plans), (counts, kept, auxiliary)
        self.counts = <double*>address(counts, FLOAT, tables.bins)
        self.kept = <uint8_t*>address(kept, FLAG, tables.bins)
        self.auxiliary = <double*>address(auxiliary, FLOAT, tables.constraint_count)
        self.constant = constant + constraints_constant(tables, self.auxiliary)
        self.memory = Memory()
        self.plan_addresses = <void**>self.memory.take(tables.region_count, sizeof(void*))
        cdef Plan plan
        cdef Py_ssize_t r, rows
        for r in range(tables.region_count):
            plan, rows = <Plan?>plans[r], tables.regions[r].samples + tables.regions[r].has_known
            if plan.arrays.datasets != rows or plan.arrays.bins != tables.regions[r].bins:
                raise ValueError(f"the plan of region {r} has another shape than the region")
            self.plan_addresses[r] = <void*>plan
            self.scratch_size = max(self.scratch_size, plan.scratch_size)
            self.most_terms = max(self.most_terms, plan.terms * tables.regions[r].reweighted)
            if plan.blank.family != POISSON:
                self.most_cell_pairs = max(self.most_cell_pairs, rows * rows * plan.arrays.bins)

    cdef Workspace claim(self, Order order):
        """Take a workspace that no other thread has. `Workspace.release` gives it back."""
        cdef Workspace space = self.model.idle.pop() if self.model.idle else Workspace(self.model)
        space.prepare(self, order)
        return space

    cdef Workspace evaluated(self, x, Order order, bint detailed):
        cdef Workspace space = self.claim(order)
        space.read_point(x, space.point)
        space.work.detailed = detailed
        with nogil:
            space.logl = evaluate(&space.work, space.point, order)
        if space.work.refusal != ALLOWED:
            space.raise_refusal()
        return space

    def logl(self, x):
        cdef Workspace space = self.evaluated(x, LOGL, False)
        cdef double logl = space.logl
        space.release()
        return logl

    def gradient(self, x):
        cdef Workspace space = self.evaluated(x, GRADIENT, False)
        found = space.logl, space.gradient()
        space.release()
        return found

    def hessian(self, x):
        cdef Workspace space = self.evaluated(x, SECOND_ORDER, False)
        found = space.logl, space.gradient(), space.matrix(space.work.hessian)
        space.release()
        return found

    def minimise(self, start, free, low, high, bint near, double margin, bint polish):
        return find_minimum(self, start, free, low, high, near, margin, polish)

    def fit_toys(self, counts, events, auxiliary, free, low, high, Py_ssize_t parameter, held, released):
        return fit_toys(self, counts, events, auxiliary, free, low, high, parameter, held, released)

    def details(self, x, bint gradient):
        cdef const Tables* tables = &self.model.tables
        cdef Workspace space = self.evaluated(x, GRADIENT if gradient else LOGL, True)
        cdef Work* work = &space.work
        cdef const RegionRow* region
        cdef Py_ssize_t r, size
        scales, known = np.ones(tables.cells), np.zeros(tables.cells)
        for r in range(tables.region_count):
            region = &tables.regions[r]
            size = (region.samples + region.has_known) * region.bins * region.by_cell
            copy(
                <double*>address(scales, FLOAT) + region.first_cell, work.cell_scale + region.first_cell, size
            )
            copy(
                <double*>address(known, FLOAT) + region.first_cell, work.cell_known + region.first_cell, size
            )
        found = (
            new_array(work.bin_logl, tables.bins),
            new_array(work.factor, tables.sample_count),
            scales,
            known,
            new_array(work.cell_slope, tables.cells * gradient),
            new_array(work.by_factor, tables.sample_count * gradient),
        )
        space.release()
        return found


cdef object new_array(const double* values, Py_ssize_t size):
    array = np.empty(size)
    copy(<double*>address(array, FLOAT), values, size)
    return array


cdef class Workspace:
    """The memory behind a `Work`. What second derivatives need is taken when they are first asked for."""

    cdef Work work
    cdef Model model
    cdef Memory memory
    cdef double* point
    cdef double logl
    cdef void* solver           # see newton.pxi
    cdef object jets, error
    cdef Py_ssize_t scratch_size, most_terms, most_cell_pairs

    def __cinit__(self, Model model not None):
        cdef const Tables* tables = &model.tables
        cdef Work* work = &self.work
        cdef Memory memory = Memory()
        self.memory, work.tables, work.owner, work.shifted = memory, tables, <void*>self, -1
        registers = model.arrays["registers"]
        work.registers = memory.doubles(len(registers))
        copy(work.registers, <double*>address(registers, FLOAT), len(registers))
        self.point, work.gradient = memory.doubles(tables.parameters), memory.doubles(tables.parameters)
        cdef Py_ssize_t size = tables.basis_count
        work.basis, work.basis_first = memory.doubles(size), memory.doubles(size)
        work.basis_second, work.by_basis = memory.doubles(size), memory.doubles(size)
        size = len(model.arrays["rates"])
        work.rate_first, work.rate_second = memory.doubles(size), memory.doubles(size)
        work.pulls = memory.doubles(tables.constraint_count)
        size = tables.sample_count
        work.factor, work.rate = memory.doubles(size), memory.doubles(size)
        work.morph_sum = memory.doubles(size)
        work.by_factor, work.jets = memory.doubles(size), <Jet*>memory.take(size, sizeof(Jet))
        work.cell_slope = memory.doubles(tables.cells)
        size = tables.cells * model.by_cell
        work.cell_scale = memory.doubles(size)
        work.cell_known, work.morphed = memory.doubles(size), memory.doubles(size)
        work.bin_product = memory.doubles(size)
        size += tables.bins * model.by_cell
        work.by_level, work.level = memory.doubles(size), memory.doubles(size)
        work.share = memory.doubles(size)
        work.bin_logl, work.lift = memory.doubles(tables.bins), memory.doubles(model.most_bins)
        work.norm_slope, work.norms = memory.vectors(model.most_rows), memory.doubles(model.most_rows)
        work.gathered = memory.doubles(model.most_bases + model.most_bins)

    cdef void prepare(self, Observation observation, Order order) except *:
        cdef Work* work = &self.work
        cdef Memory memory = self.memory
        self.model, self.error = observation.model, None
        work.plans, work.counts, work.kept = observation.plan_addresses, observation.counts, observation.kept
        work.auxiliary, work.constant = observation.auxiliary, observation.constant
        work.lenient = work.detailed = work.screening = work.interrupted = False
        work.refusal = ALLOWED
        if observation.scratch_size > self.scratch_size:
            work.scratch = memory.vectors(2 * observation.scratch_size)
            self.scratch_size = 2 * observation.scratch_size
        cdef Py_ssize_t size = observation.most_terms
        if size > self.most_terms:
            work.mean, work.scale = memory.doubles(2 * size), memory.doubles(2 * size)
            work.slope, work.shape_slope, self.most_terms = memory.doubles(size), memory.doubles(size), size
        if order != SECOND_ORDER:
            return
        if observation.most_cell_pairs > self.most_cell_pairs:
            work.cell_hessian = memory.doubles(observation.most_cell_pairs)
            self.most_cell_pairs = observation.most_cell_pairs
        if work.hessian == NULL:
            self.prepare_second_order()

    cdef void prepare_second_order(self) except *:
        cdef Work* work = &self.work
        cdef Memory memory = self.memory
        cdef Py_ssize_t size = work.tables.parameters
        find_library()
        self.prepare_products(&work.second, True)
        self.prepare_products(&work.expected, True)
        self.prepare_products(&work.even, False)
        work.information, work.even_cross = memory.doubles(size * size), memory.doubles(size * size)
        work.bin_information, work.closed_gradient = memory.doubles(work.tables.bins), memory.doubles(size)
        work.even_square, work.even_gradient = memory.doubles(size), memory.doubles(size)
        work.column, work.starts = memory.indices(size), memory.indices(2 * self.model.most_rows)
        work.places = memory.indices(self.model.most_entries)
        work.entries = memory.doubles(self.model.most_entries)
        work.rows, work.spare = memory.doubles(self.model.most_row_numbers), memory.doubles(4 * size)
        work.kink_capacity = self.model.kinks
        work.kinks = <Kink*>memory.take(work.kink_capacity, sizeof(Kink))
        work.kink_rows = memory.doubles(work.kink_capacity * size)
        work.hessian = memory.doubles(size * size)

    cdef void prepare_products(self, Products* products, bint symmetric) except *:
        cdef Py_ssize_t size = self.model.most_columns
        products.capacity, products.symmetric = 128, symmetric
        products.left = self.memory.doubles(products.capacity * size)
        products.right = self.memory.doubles(products.capacity * size)
        products.target = self.memory.doubles(size * size)

    cdef void release(self) except *:
        cdef Model model = self.model
        self.model = self.jets = None  # no cycle keeps a model's memory alive
        model.idle.append(self)

    cdef void read_point(self, x, double* target) except *:
        cdef Py_ssize_t size = self.work.tables.parameters, i
        if len(x) != size:
            raise ValueError(f"there are {len(x)} values for {size} parameters")
        if type(x) is ARRAY and x.dtype is FLOAT and x.flags.c_contiguous:
            copy(target, <double*>address(x, FLOAT, size), size)
        else:
            for i, value in enumerate(x):
                target[i] = value
        for i in range(size):
            if not math.isfinite(target[i]):
                raise RefusedError(Refusal.NOT_FINITE, i, new_array(target, size))

    cdef void hear_signals(self) noexcept:
        self.work.listened = time(NULL)
        try:
            PyErr_CheckSignals()
        except BaseException as error:
            self.error, self.work.interrupted = error, True

    cdef void fetch_jets(self, const double* x, Order order) noexcept:
        """Ask Python for the reweighted samples' terms. Any error but a refusal ends the work at hand."""
        cdef const SampleRow* sample
        cdef Py_ssize_t s, size
        self.work.refusal = ALLOWED
        try:
            self.jets = self.model.reweight(new_array(x, self.work.tables.parameters), <int>order)
            for s, mean, scale in self.jets:
                sample = &self.work.tables.samples[s]
                size = 1 + sample.reweightings * (order != LOGL)
                size += sample.reweightings * (sample.reweightings + 1) // 2 * (order == SECOND_ORDER)
                self.work.jets[s].mean = <double*>address(mean, FLOAT, size * sample.terms)
                self.work.jets[s].scale = <double*>address(scale, FLOAT, size * sample.terms)
        except BaseException as error:
            self.error, self.work.refusal = error, BAD_REWEIGHTING
            self.work.interrupted = not isinstance(error, InputError)

    cdef object refusal(self, const double* x):
        if self.work.refusal in (BAD_REWEIGHTING, INTERRUPTED):
            return self.error
        return RefusedError(
            Refusal(self.work.refusal), self.work.refused, new_array(x, self.work.tables.parameters)
        )

    cdef void raise_refusal(self) except *:
        error = self.refusal(self.point)
        self.release()
        raise error

    cdef object gradient(self):
        """A new array, in which what stood for an infinite derivative is one."""
        cdef double* gradient = self.work.gradient
        cdef Py_ssize_t i
        for i in range(self.work.tables.parameters):
            if math.fabs(gradient[i]) > 1e100:
                gradient[i] = math.copysign(INFINITY, gradient[i])
        return new_array(gradient, self.work.tables.parameters)

    cdef object matrix(self, const double* lower):
        cdef Py_ssize_t size = self.work.tables.parameters, i, j
        array = np.empty((size, size))
        cdef double* full = <double*>address(array, FLOAT)
        for i in range(size):
            for j in range(i + 1):
                full[i * size + j] = full[j * size + i] = lower[i * size + j]
        return array
