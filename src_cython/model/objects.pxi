# The objects through which Python holds a model and its data.
#
# Needs: bins/plan, chords, constraints, evaluation, tables, work, simd/, objective.pxd. Offers: Model,
# Observation, Workspace.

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
    cdef Py_ssize_t most_rows, most_bins, most_bases, most_columns, most_entries, most_links
    cdef Py_ssize_t most_row_numbers, most_sparse_cells
    cdef Bordered shape         # of the Hessian
    cdef Memory memory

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
        tables.listed, tables.places = <ListedRow*>self.table("listed"), <int32_t*>self.table("places")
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
        objective.bent = len(arrays["bent"]) > 0
        self.memory = Memory()
        self.measure_matrices()
        self.measure_regions()
        self.find_lopsided()

    @property
    def dense_rows(self):
        return self.shape.dense

    cdef void measure_matrices(self) except *:
        cdef Bordered* shape = &self.shape
        cdef Py_ssize_t i
        shape.order, shape.first = <int64_t*>self.table("order"), <int64_t*>self.table("blocks", &shape.local)
        shape.dense = self.tables.parameters - shape.local
        shape.row = <int64_t*>self.memory.take(self.tables.parameters, sizeof(int64_t))
        for i in range(self.tables.parameters):
            shape.row[shape.order[i]] = i
        for i in range(shape.local):
            shape.width = max(shape.width, i + 1 - shape.first[i])

    cdef void measure_regions(self) noexcept:
        cdef Tables* tables = &self.tables
        cdef const RegionRow* region
        cdef const SampleRow* sample
        cdef Py_ssize_t r, s, entries, links, kinks = 0
        for r in range(tables.region_count):
            region, entries, links = &tables.regions[r], 0, tables.regions[r].most_additives
            for s in range(region.first_sample, region.first_sample + region.samples):
                sample = &tables.samples[s]
                entries += tables.formulas[sample.norm].derivatives + sample.rates + sample.bases
                links, kinks = links + 2 * sample.layers, kinks + sample.reached
                self.most_bases = max(self.most_bases, sample.bases)
            tables.cells += (region.samples + region.has_known) * region.bins
            tables.bins += region.bins
            tables.reweighted |= region.reweighted
            self.by_cell |= region.by_cell
            self.objective.forbids_negative |= region.clips_total and region.floor == 0
            kinks += region.bins * region.clips_total
            self.most_rows = max(self.most_rows, region.samples + 1)
            self.most_bins = max(self.most_bins, region.bins)
            self.most_columns = max(self.most_columns, region.columns)
            self.most_entries, self.most_links = max(self.most_entries, entries), max(self.most_links, links)
            self.most_row_numbers = max(self.most_row_numbers, (region.samples + 1) * region.columns)
            self.most_sparse_cells = max(
                self.most_sparse_cells, (region.samples + 1) * region.bins * region.sparse
            )
        self.objective.clips = (tables.cells + tables.bins) * self.by_cell
        self.objective.kink_capacity = min(kinks, max(64, min(2 * tables.parameters, 500)))

    cdef void find_lopsided(self) except *:
        """Symmetric shapes alone make no second maximum, but they let what is a little lopsided make one."""
        cdef const Tables* tables = &self.tables
        cdef bint has_shapes = self.most_bases > 0
        cdef bint lopsided = has_shapes and (self.objective.bent or len(self.arrays["additives"]) > 0)
        cdef double harmless = 1e-9 if has_shapes and self.shape.dense < 100 else 0.3
        cdef Py_ssize_t i
        for i in range(len(self.arrays["rates"])):
            lopsided |= math.fabs(tables.rates[i].even) > harmless * math.fabs(tables.rates[i].odd)
        for i in range(tables.basis_count):
            lopsided |= tables.basis[i].blend > 0 or tables.basis[i].pieces > 0
        self.objective.lopsided = lopsided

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
    cdef Py_ssize_t scratch_size, most_terms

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

    cdef Workspace claim(self, Order order):
        """Take a workspace that no other thread has. `Workspace.release` gives it back."""
        cdef Workspace space = self.model.idle.pop() if self.model.idle else Workspace(self.model)
        space.prepare(self, order)
        return space

    cdef Workspace evaluated(self, x, Order order, bint detailed, bint expected=False):
        cdef Workspace space = self.claim(order)
        space.read_point(x, space.point)
        space.request.order, space.work.bin_logl = order, space.bin_logl if detailed else NULL
        space.request.whole_hessian, space.request.whole_information = not expected, expected
        with nogil:
            evaluate(&space.work, space.point, &space.request, &space.derivatives)
        if space.work.refusal != ALLOWED:
            space.raise_refusal()
        return space

    def logl(self, x):
        cdef Workspace space = self.evaluated(x, LOGL, False)
        cdef double logl = space.work.logl
        space.release()
        return logl

    def gradient(self, x):
        cdef Workspace space = self.evaluated(x, GRADIENT, False)
        found = space.work.logl, space.gradient()
        space.release()
        return found

    def hessian(self, x):
        cdef Workspace space = self.evaluated(x, SECOND_ORDER, False)
        found = space.work.logl, space.gradient(), expanded(&space.derivatives.hessian, len(x))
        space.release()
        return found

    def information(self, x):
        cdef Workspace space = self.evaluated(x, SECOND_ORDER, False, True)
        return space.after(expanded(&space.derivatives.information, len(x)))

    def minimise(self, start, free, low, high, near, margin, polish, ceiling, guide, listener):
        cdef Workspace space = self.claim(SECOND_ORDER)
        space.listener = listener
        found = space.fitter(start, free, low, high).minimise(near, margin, polish, ceiling, guide)
        if polish and self.model.shape.dense > 2000 and not space.derivatives.interrupted:
            return found  # and the workspace goes, to make room for the covariance
        return space.after(found)

    def fit_toys(self, counts, events, auxiliary, free, low, high, parameters, held, released):
        cdef const Tables* tables = &self.model.tables
        cdef Py_ssize_t toys = len(counts)
        if any([(<Plan>plan).blank.family > PROFILE for plan in self.plans]):
            raise ValueError("toys need a kernel whose cost does not depend on the counts")
        cdef Workspace space = self.claim(SECOND_ORDER)
        space.work.toys.counts = <double*>address(counts, FLOAT, toys * tables.bins)
        space.work.toys.events = <double*>address(events, FLOAT, toys * tables.cells)
        space.work.toys.auxiliary = <double*>address(auxiliary, FLOAT, toys * tables.constraint_count)
        return space.after(space.fitter(held[0], free, low, high).fit_toys(toys, parameters, held, released))

    def chords(self, x, places, below, above, units):
        cdef Py_ssize_t size = self.model.tables.cells, place, count
        if self.model.tables.reweighted:
            raise ValueError("a reweighting needs its events for a chord")
        cdef const double* unit = <double*>address(units, FLOAT, size)
        cdef Workspace anchor = self.evaluated(x, LOGL, False)
        cdef Workspace low = self.claim(LOGL), high = self.claim(LOGL), end
        for end in (low, high):
            end.read_point(x, end.point)
            end.work.request, end.work.anchor, end.work.bin_logl = &end.request, &anchor.work, end.bin_logl
        found, cells, changes = [], np.empty(size + 1, np.int64), np.empty(size + 1)
        for place, first, last in zip(places, below, above, strict=True):
            if not 0 <= place < len(x):
                raise ValueError(f"there is no parameter {place}")
            low.point[place], high.point[place], count = first, last, -1
            if move_cells(&low.work, low.point) and move_cells(&high.work, high.point):
                count = list_changes(
                    &low.work, &high.work, unit, <int64_t*>address(cells, cells.dtype),
                    <double*>address(changes, FLOAT),
                )
            found.append(None if count < 0 else (cells[:count].copy(), changes[:count].copy()))
            low.point[place] = high.point[place] = anchor.point[place]
        anchor.release()
        return found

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
    cdef Objective objective
    cdef Request request        # of a single evaluation
    cdef Derivatives derivatives
    cdef double* bin_logl
    cdef object minimiser, jets, error, listener
    cdef Py_ssize_t scratch_size, most_terms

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
        work.cells.scale, work.cells.bin_product = memory.ones(size), memory.ones(size)
        work.cells.known, work.cells.morphed = memory.doubles(size), memory.doubles(size)
        work.cells.shift = memory.doubles(size)
        size += tables.bins * model.by_cell
        work.cells.by_level, work.out.level = memory.doubles(size), memory.doubles(size)
        self.request.share = memory.doubles(size)
        self.bin_logl, work.local.lift = memory.doubles(tables.bins), memory.doubles(2 * model.most_bins)
        work.local.norm_gradient = memory.vectors(model.most_rows)
        work.local.norms = memory.doubles(model.most_rows)
        work.bases.gathered = memory.doubles(model.most_bases + model.most_bins)
        size = model.most_sparse_cells
        if size:
            work.gathered = Gathered(
                memory.indices(model.most_bins), memory.indices(size), memory.doubles(size),
                memory.doubles(size), memory.doubles(size), memory.doubles(size), memory.doubles(size),
                memory.ones(model.most_rows),
            )

    cdef void prepare(self, Observation observation, Order order) except *:
        cdef Work* work = &self.work
        cdef Memory memory = self.memory
        self.model, self.error, work.seen = observation.model, None, observation.seen
        work.bin_logl, work.anchor, work.out.interrupted, work.refusal = NULL, NULL, False, ALLOWED
        if observation.scratch_size > self.scratch_size:
            work.local.scratch = memory.vectors(2 * observation.scratch_size)
            self.scratch_size = 2 * observation.scratch_size
        cdef Py_ssize_t size = observation.most_terms
        if size > self.most_terms:
            work.local.mean, work.local.scale = memory.doubles(2 * size), memory.doubles(2 * size)
            work.local.term_gradient = memory.doubles(size)
            work.local.shape_gradient = memory.doubles(size)
            self.most_terms = size
        if order == SECOND_ORDER and work.spare == NULL:
            find_library()
            self.prepare_derivatives()
            self.prepare_panel()
            work.spare = memory.doubles(4 * work.tables.parameters)

    cdef void prepare_derivatives(self) except *:
        cdef Derivatives* out = &self.derivatives
        cdef Memory memory = self.memory
        cdef Py_ssize_t size = self.objective.parameters, kinks = self.objective.kink_capacity
        out.hessian = out.information = self.model.shape
        allocate(&out.hessian, memory)
        allocate(&out.information, memory)
        out.kinks, out.kink_rows = <Kink*>memory.take(kinks, sizeof(Kink)), memory.doubles(kinks * size)
        out.even.gradient, out.even.square = memory.doubles(size), memory.doubles(size)
        out.even.cross = memory.doubles(out.hessian.dense * size)
        out.even.closed_gradient = memory.doubles(size)
        out.even.bin_information = memory.doubles(self.work.tables.bins)

    cdef void prepare_panel(self) except *:
        cdef Panel* panel = &self.work.panel
        cdef Bin* bin = &self.work.bin
        cdef Memory memory = self.memory
        cdef Py_ssize_t size = self.model.most_columns, rows = self.model.most_rows
        cdef Py_ssize_t numbers = self.model.most_row_numbers, links = self.model.most_links
        self.prepare_products(&panel.second, -1.0)
        self.prepare_products(&panel.expected, 1.0)
        self.prepare_products(&panel.even, 0.0)
        panel.kink_capacity = self.objective.kink_capacity
        panel.column = memory.indices(self.objective.parameters)
        panel.dense, panel.starts = memory.indices(size), memory.indices(2 * rows)
        panel.crossed, panel.is_crossed = memory.doubles(size * size), <uint8_t*>memory.take(size, 1)
        panel.places = memory.indices(self.model.most_entries)
        panel.entries = memory.doubles(self.model.most_entries)
        panel.mixed, panel.pairs = memory.doubles(numbers), memory.doubles(rows * rows)
        panel.sums, panel.weighted = memory.doubles(numbers), memory.doubles(numbers)
        bin.owner, bin.slot, bin.along = memory.indices(rows), memory.indices(rows), memory.doubles(rows)
        bin.wide = memory.indices(rows)
        bin.wide_place = memory.indices(rows)
        bin.weights = memory.doubles(rows * rows)
        bin.jacobian, bin.curved = memory.doubles(numbers), memory.doubles(numbers)
        bin.change, bin.total, bin.even = memory.doubles(size), memory.doubles(size), memory.doubles(size)
        bin.links, bin.own_parameters = <Link*>memory.take(links, sizeof(Link)), memory.indices(links)
        bin.own_rows, bin.own_total = memory.doubles(links * size), memory.doubles(links)

    cdef void prepare_products(self, Products* products, double sign) except *:
        cdef Py_ssize_t size = self.model.most_columns
        products.capacity, products.sign = 128 if size < 400 else 384, sign
        products.left = self.memory.doubles(products.capacity * size)
        products.right = self.memory.doubles(products.capacity * size)
        products.roots = self.memory.doubles(products.capacity * size * (size > SMALLEST_SPLIT))
        products.square = self.memory.doubles(size * size)

    cdef void take_cell_pairs(self, Py_ssize_t pairs) noexcept:
        try:
            self.work.local.cell_hessian = self.memory.doubles(2 * pairs)
            self.work.local.cell_pairs = 2 * pairs
        except MemoryError as error:
            self.error, self.work.refusal, self.derivatives.interrupted = error, INTERRUPTED, True

    cdef void release(self) except *:
        cdef Model model = self.model
        self.model = self.jets = self.listener = None  # no cycle keeps a model's memory alive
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
            if self.listener is not None:
                self.listener(self.work.logl)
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
