# The objects through which Python holds a model and its data.
#
# Needs: bins/plan, constraints, evaluation, tables, work, simd/, objective.pxd. Offers: Model, Observation,
# Workspace.

from cpython.pycapsule cimport PyCapsule_New

from mcllh_root.errors import InputError
from mcllh_root.kernels._minimiser import Minimiser
from mcllh_root.kernels.records import Evaluated
from mcllh_root.kernels.refusals import RefusedError

cdef object ARRAY = np.ndarray


cdef class Model:
    """The tables of all regions. See ``mcllh_root/kernels/_portable.pyi``."""

    cdef Tables tables
    cdef dict arrays            # that `tables` points into
    cdef object reweight
    cdef list idle              # workspaces
    cdef Objective objective    # but for what belongs to a workspace
    cdef bint by_cell           # as any region is
    cdef Py_ssize_t most_rows, most_bins, most_bases, most_columns, most_entries, most_row_numbers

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
        tables.joints = <JointRow*>self.table("joints", &tables.joint_count)
        tables.members, tables.weights = <int64_t*>self.table("members"), <double*>self.table("weights")
        tables.penalties = <PenaltyRow*>self.table("penalties", &tables.penalty_count)
        tables.formulas, tables.pieces = <FormulaRow*>self.table("formulas"), <PieceRow*>self.table("pieces")
        tables.columns = <int64_t*>self.table("columns")
        tables.reweightings = <int64_t*>self.table("reweightings")
        tables.reweighting_parameters = <int64_t*>self.table(
            "reweighting_parameters", &tables.reweighting_count
        )
        tables.code = <int32_t*>self.table("code")
        cdef Objective* objective = &self.objective
        objective.evaluate, objective.take_toy = evaluate, take_toy
        objective.parameters, objective.curved = parameters, <uint8_t*>self.table("curved")

        cdef const RegionRow* region
        cdef const SampleRow* sample
        cdef Py_ssize_t r, s, i, entries, kinks = 0
        for r in range(tables.region_count):
            region, entries = &tables.regions[r], 0
            for s in range(region.first_sample, region.first_sample + region.samples):
                sample = &tables.samples[s]
                entries += tables.formulas[sample.norm].derivatives + sample.rates + sample.bases
                self.most_bases = max(self.most_bases, sample.bases)
                kinks += region.bins * (sample.bases > 0)
                for i in range(sample.first_rate, sample.first_rate + sample.rates):
                    if math.fabs(tables.rates[i].even) > 0.3 * math.fabs(tables.rates[i].odd):
                        objective.lopsided = True
            tables.cells += (region.samples + region.has_known) * region.bins
            tables.bins += region.bins
            tables.reweighted |= region.reweighted
            self.by_cell |= region.by_cell
            objective.forbids_negative |= region.clips_total and region.floor == 0
            kinks += region.bins * region.clips_total
            self.most_rows = max(self.most_rows, region.samples + 1)
            self.most_bins = max(self.most_bins, region.bins)
            self.most_columns = max(self.most_columns, region.columns)
            self.most_entries = max(self.most_entries, entries)
            self.most_row_numbers = max(self.most_row_numbers, (5 * region.samples + 8) * region.columns)
        objective.lopsided |= self.most_bases > 0
        objective.clips = (tables.cells + tables.bins) * self.by_cell
        objective.kink_capacity = min(kinks, max(64, min(2 * parameters, 500)))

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
    cdef Observed seen
    cdef Py_ssize_t scratch_size, most_terms, most_cell_pairs

    def __cinit__(self, Model model not None, list plans not None, counts, kept, auxiliary, double constant):
        cdef const Tables* tables = &model.tables
        self.model, self.plans, self.arrays = model, list(plans), (counts, kept, auxiliary)
        self.seen.counts = <double*>address(counts, FLOAT, tables.bins)
        self.seen.kept = <uint8_t*>address(kept, FLAG, tables.bins)
        self.seen.auxiliary = <double*>address(auxiliary, FLOAT, tables.constraint_count)
        self.seen.constant = constant + constraints_constant(tables, self.seen.auxiliary)
        self.memory = Memory()
        self.seen.plans = <void**>self.memory.take(tables.region_count, sizeof(void*))
        cdef Plan plan
        cdef Py_ssize_t r, rows
        for r in range(tables.region_count):
            plan, rows = <Plan?>plans[r], tables.regions[r].samples + tables.regions[r].has_known
            if plan.arrays.datasets != rows or plan.arrays.bins != tables.regions[r].bins:
                raise ValueError(f"the plan of region {r} has another shape than the region")
            self.seen.plans[r] = <void*>plan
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
        space.request.order, space.work.bin_logl = order, space.bin_logl if detailed else NULL
        with nogil:
            space.logl = evaluate(&space.work, space.point, &space.request, &space.derivatives)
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
        found = space.logl, space.gradient(), full_matrix(space.derivatives.hessian, len(x))
        space.release()
        return found

    def minimise(self, start, free, low, high, bint near, double margin, bint polish):
        cdef Workspace space = self.claim(SECOND_ORDER)
        return space.after(space.fitter(start, free, low, high).minimise(near, margin, polish))

    def fit_toys(self, counts, events, auxiliary, free, low, high, parameters, held, released):
        cdef const Tables* tables = &self.model.tables
        cdef Py_ssize_t toys = len(counts)
        if any([(<Plan>plan).blank.family > PROFILE for plan in self.plans]):
            raise ValueError("toys need a kernel whose cost does not depend on the counts")
        if isinstance(parameters, int):
            found = self.fit_toys(counts, events, auxiliary, free, low, high, [parameters], held, released)
            return np.column_stack(found)
        cdef Workspace space = self.claim(SECOND_ORDER)
        space.work.toys.counts = <double*>address(counts, FLOAT, toys * tables.bins)
        space.work.toys.events = <double*>address(events, FLOAT, toys * tables.cells)
        space.work.toys.auxiliary = <double*>address(auxiliary, FLOAT, toys * tables.constraint_count)
        return space.after(space.fitter(held[0], free, low, high).fit_toys(toys, parameters, held, released))

    def details(self, x, bint gradient):
        cdef const Tables* tables = &self.model.tables
        cdef Workspace space = self.evaluated(x, GRADIENT if gradient else LOGL, True)
        cdef Work* work = &space.work
        cdef const RegionRow* region
        cdef Py_ssize_t r, first, size
        scales, known = np.ones(tables.cells), np.zeros(tables.cells)
        for r in range(tables.region_count):
            region = &tables.regions[r]
            size = (region.samples + region.has_known) * region.bins * region.by_cell
            first = region.first_cell
            copy(<double*>address(scales, FLOAT) + first, work.cells.scale + first, size)
            copy(<double*>address(known, FLOAT) + first, work.cells.known + first, size)
        found = Evaluated(
            new_array(work.bin_logl, tables.bins),
            new_array(work.samples.factor, tables.sample_count),
            scales,
            known,
            new_array(work.cells.gradient, tables.cells * gradient),
            new_array(work.samples.by_factor, tables.sample_count * gradient),
        )
        space.release()
        return found


cdef class Workspace:
    """The memory behind a `Work`. What second derivatives need is taken when they are first asked for."""

    cdef Work work
    cdef Model model
    cdef Memory memory
    cdef double* point
    cdef double logl
    cdef Objective objective
    cdef Request request        # of a single evaluation
    cdef Derivatives derivatives
    cdef double* bin_logl
    cdef object minimiser, jets, error
    cdef Py_ssize_t scratch_size, most_terms, most_cell_pairs

    def __cinit__(self, Model model not None):
        cdef const Tables* tables = &model.tables
        cdef Work* work = &self.work
        cdef Memory memory = Memory()
        self.memory, work.tables, work.owner, work.shifted = memory, tables, <void*>self, -1
        work.out, self.objective = &self.derivatives, model.objective
        self.objective.model, self.objective.derivatives = work, work.out
        registers = model.arrays["registers"]
        work.registers = memory.doubles(len(registers))
        copy(work.registers, <double*>address(registers, FLOAT), len(registers))
        self.point, work.out.gradient = memory.doubles(tables.parameters), memory.doubles(tables.parameters)
        cdef Py_ssize_t size = tables.basis_count
        work.bases.value, work.bases.first = memory.doubles(size), memory.doubles(size)
        work.bases.second, work.bases.gradient = memory.doubles(size), memory.doubles(size)
        size = len(model.arrays["rates"])
        work.samples.rate_first, work.samples.rate_second = memory.doubles(size), memory.doubles(size)
        work.pulls = memory.doubles(2 * tables.constraint_count)
        size = tables.sample_count
        work.samples.factor, work.samples.rate = memory.doubles(size), memory.doubles(size)
        work.samples.morph_sum = memory.doubles(size)
        work.samples.by_factor, work.samples.jets = memory.doubles(size), <Jet*>memory.take(size, sizeof(Jet))
        work.cells.gradient = memory.doubles(tables.cells)
        size = tables.cells * model.by_cell
        work.cells.scale = memory.doubles(size)
        work.cells.known, work.cells.morphed = memory.doubles(size), memory.doubles(size)
        work.cells.bin_product = memory.doubles(size)
        size += tables.bins * model.by_cell
        work.cells.by_level, work.out.level = memory.doubles(size), memory.doubles(size)
        self.request.share = memory.doubles(size)
        self.bin_logl, work.local.lift = memory.doubles(tables.bins), memory.doubles(model.most_bins)
        work.local.norm_gradient = memory.vectors(model.most_rows)
        work.local.norms = memory.doubles(model.most_rows)
        work.bases.gathered = memory.doubles(model.most_bases + model.most_bins)

    cdef void prepare(self, Observation observation, Order order) except *:
        cdef Work* work = &self.work
        cdef Memory memory = self.memory
        self.model, self.error, work.seen = observation.model, None, observation.seen
        work.bin_logl, work.out.interrupted, work.refusal = NULL, False, ALLOWED
        if observation.scratch_size > self.scratch_size:
            work.local.scratch = memory.vectors(2 * observation.scratch_size)
            self.scratch_size = 2 * observation.scratch_size
        cdef Py_ssize_t size = observation.most_terms
        if size > self.most_terms:
            work.local.mean, work.local.scale = memory.doubles(2 * size), memory.doubles(2 * size)
            work.local.term_gradient = memory.doubles(size)
            work.local.shape_gradient = memory.doubles(size)
            self.most_terms = size
        if order != SECOND_ORDER:
            return
        if observation.most_cell_pairs > self.most_cell_pairs:
            work.local.cell_hessian = memory.doubles(observation.most_cell_pairs)
            self.most_cell_pairs = observation.most_cell_pairs
        if work.out.hessian == NULL:
            self.prepare_second_order()

    cdef void prepare_second_order(self) except *:
        cdef Work* work = &self.work
        cdef Memory memory = self.memory
        cdef Py_ssize_t size = work.tables.parameters
        find_library()
        self.prepare_products(&work.panel.second, True)
        self.prepare_products(&work.panel.expected, True)
        self.prepare_products(&work.panel.even, False)
        work.out.information, work.out.even.cross = memory.doubles(size * size), memory.doubles(size * size)
        work.out.even.bin_information = memory.doubles(work.tables.bins)
        work.out.even.closed_gradient = memory.doubles(size)
        work.out.even.square, work.out.even.gradient = memory.doubles(size), memory.doubles(size)
        work.panel.column, work.panel.starts = memory.indices(size), memory.indices(2 * self.model.most_rows)
        work.panel.places = memory.indices(self.model.most_entries)
        work.panel.entries = memory.doubles(self.model.most_entries)
        work.panel.rows, work.spare = memory.doubles(self.model.most_row_numbers), memory.doubles(4 * size)
        work.panel.kink_capacity = self.objective.kink_capacity
        work.out.kinks = <Kink*>memory.take(work.panel.kink_capacity, sizeof(Kink))
        work.out.kink_rows = memory.doubles(work.panel.kink_capacity * size)
        work.out.hessian = memory.doubles(size * size)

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

    cdef object fitter(self, start, free, low, high):
        self.read_point(start, self.point)
        if self.minimiser is None:
            self.minimiser = Minimiser(PyCapsule_New(&self.objective, "Objective", NULL))
        return self.minimiser.set(new_array(self.point, self.objective.parameters), free, low, high)

    cdef object after(self, found):
        """Give what the minimiser has found, unless an exception has ended its work."""
        if self.derivatives.interrupted:
            raise self.error
        self.release()
        return found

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
            self.error, self.work.out.interrupted = error, True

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
                self.work.samples.jets[s].mean = <double*>address(mean, FLOAT, size * sample.terms)
                self.work.samples.jets[s].scale = <double*>address(scale, FLOAT, size * sample.terms)
        except BaseException as error:
            self.error, self.work.refusal = error, BAD_REWEIGHTING
            self.work.out.interrupted = not isinstance(error, InputError)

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
        cdef double* gradient = self.work.out.gradient
        cdef Py_ssize_t i
        for i in range(self.work.tables.parameters):
            if math.fabs(gradient[i]) > 1e100:
                gradient[i] = math.copysign(INFINITY, gradient[i])
        return new_array(gradient, self.work.tables.parameters)
