# A likelihood over flat arrays: which bins go through which kernel together, and the one loop over them.
#
# Needs: hessian, pack, packing, recurrence, regimes, saddle, series, simd/. Offers: Plan.

cdef enum:
    # Bins are sorted by count only within blocks of this many, so that their terms stay in the cache.
    BLOCK = 2048


cdef struct Group:
    int64_t[LANES] bins
    double[LANES] k
    double[LANES] constant
    int size
    Regime regime
    bint in_a_row


LARGEST_COMPOUND_COUNT = LARGEST_COMPOUND


cdef const double* read_from(const double[::1] array, Py_ssize_t size, str name) except? NULL:
    """Point at an optional array of a known size. The caller keeps the array alive."""
    if array is None:
        return NULL
    if array.shape[0] != size:
        raise ValueError(f"{name} has {array.shape[0]} values, expected {size}")
    return &array[0]


cdef double* write_to(double[::1] array, Py_ssize_t size, str name) except? NULL:
    return <double*>read_from(array, size, name)


cdef void require_offsets(const int64_t[::1] offsets, Py_ssize_t size) except *:
    cdef Py_ssize_t i
    cdef bint ordered = offsets.shape[0] > 0 and offsets[0] == 0 and offsets[offsets.shape[0] - 1] == size
    for i in range(1, offsets.shape[0]):
        ordered &= offsets[i - 1] <= offsets[i]
    if not ordered:
        raise ValueError(f"offsets must rise from 0 to {size}")


cdef class Plan:
    """The log-likelihood of fixed counts, as a function of each dataset's norm.

    See ``mcllh_root/kernels/_portable.pyi`` for the arguments. Any number of threads may call one plan.
    """

    cdef Pack blank
    cdef Arrays arrays
    cdef Group* groups
    cdef const double* constant
    cdef Py_ssize_t group_count, terms, work_size, scratch_size
    cdef void* scratch
    cdef bint scratch_in_use
    cdef tuple borrowed  # the arrays that `arrays` points into

    def __cinit__(
        self,
        Family family,
        const double[::1] counts not None,
        Py_ssize_t datasets,
        const double[::1] mean not None,
        const double[::1] scale not None,
        const double[::1] extra=None,
        const int64_t[::1] offsets=None,
        const int64_t[::1] kept=None,
        const double[::1] constant=None,
        tuple options=(0.0, 0.0),
    ):
        cdef Py_ssize_t bins = counts.shape[0]
        if not POISSON <= family <= COMPOUND or datasets < 1:
            raise ValueError("a plan needs a known family and a dataset")
        self.terms = datasets * bins
        self.blank.rows = self.blank.cells = datasets
        if offsets is not None:
            self.terms = mean.shape[0]
            if offsets.shape[0] != datasets * bins + 1:
                raise ValueError(f"offsets has {offsets.shape[0]} values, expected {datasets * bins + 1}")
            require_offsets(offsets, self.terms)
            self.arrays.offsets = &offsets[0]
            most = np.diff(offsets).reshape(datasets, bins).sum(axis=0).max(initial=0)
            self.blank.rows = most // LANES + 1
        self.arrays.datasets, self.arrays.bins = datasets, bins
        self.arrays.mean = read_from(mean, self.terms, "mean")
        self.arrays.scale = read_from(scale, self.terms, "scale")
        if family != GAMMA:
            self.arrays.extra = read_from(extra, self.terms, "extra")
        self.blank.family = family
        if family == GAMMA and offsets is None and np.reshape(mean, (datasets, bins)).any(axis=1).sum() <= 1:
            self.blank.family = MATCHED  # one gamma term is a negative binomial, in closed form at any count
        self.blank.one_bin = offsets is not None
        self.blank.first_option, self.blank.second_option = options
        self.borrowed = (mean, scale, extra, offsets, constant)
        if kept is None:
            kept = np.arange(bins, dtype=np.int64)
        self.constant = read_from(constant, bins, "constant")
        self.group_bins(counts, kept)

    def __dealloc__(self):
        free(self.groups)
        free(self.scratch)

    cdef int regime_of(self, double k, Py_ssize_t at) except -1:
        cdef Family family = self.blank.family
        cdef bint whole = k == <double><int64_t>k
        cdef Py_ssize_t d, compound_terms = 0
        if family <= PROFILE:  # a closed form or one root, at any count
            return DIRECT
        if family == COMPOUND and k > LARGEST_SERIES:
            # One weight allows a direct sum over its events. Several stay with Panjer's recursion, in O(k²).
            if self.blank.one_bin or self.arrays.extra == NULL:
                raise ValueError("compound terms are cells, and `extra` marks those that are not exact")
            for d in range(self.arrays.datasets):
                compound_terms += self.arrays.extra[d * self.arrays.bins + at] > 0
            if compound_terms <= 1:
                return LARGE
            if k > LARGEST_COMPOUND:
                raise ValueError(f"several compound terms need a count of at most {LARGEST_COMPOUND}")
        elif whole and k > largest_direct(family, self.blank.rows):
            return LARGE
        elif not whole and k >= SMALLEST_CONTOUR and family != COMPOUND:  # the recurrence needs a whole count
            return LARGE
        return DIRECT if whole else SMALL_REAL

    cdef void group_bins(self, const double[::1] counts, const int64_t[::1] kept) except *:
        """Gather bins of one regime and of like counts, so that no lane waits long for another."""
        cdef Py_ssize_t size = kept.shape[0], i, position, at, longest = 0
        cdef int64_t[::1] keys = np.empty(size, np.int64)
        cdef int regime
        for i in range(size):
            at = kept[i]
            if not (0 <= at < counts.shape[0] and 0 <= counts[at] <= 2.0 ** 53):
                raise ValueError("kept bins must exist, and have counts from 0 to 2**53")
            regime = self.regime_of(counts[at], at)
            if regime != LARGE and self.blank.family > PROFILE:
                longest = max(longest, <Py_ssize_t>counts[at])
            # Block, regime, count and position in the block. Large counts need only a rough order.
            position = <Py_ssize_t>min(counts[at] if regime != LARGE else counts[at] ** 0.25, 4095.0)
            keys[i] = (((i // BLOCK) * 4 + regime) * 4096 + position) * BLOCK + i % BLOCK
        if self.blank.family > PROFILE and not self.blank.one_bin:
            keys.base.sort()

        cdef int width = 1 if self.blank.one_bin else LANES
        self.groups = <Group*>calloc(size // width + 3 * (size // BLOCK + 1), sizeof(Group))
        if self.groups == NULL:
            raise MemoryError
        cdef Group* group = NULL
        for i in range(size):
            at = kept[i // BLOCK * BLOCK + keys[i] % BLOCK]
            regime = keys[i] // (4096 * BLOCK) % 4
            if group == NULL or group.size == width or group.regime != <Regime>regime:
                group = &self.groups[self.group_count]
                self.group_count += 1
                group.regime = <Regime>regime
            # Spare lanes repeat the last bin, so that they converge with it.
            for position in range(group.size, LANES):
                group.bins[position] = at
            group.size += 1
        for i in range(self.group_count):
            group = &self.groups[i]
            group.in_a_row = True
            for position in range(LANES):
                group.in_a_row &= group.bins[position] == group.bins[0] + position
        if size:
            self.recount(&counts[0])

        cdef Py_ssize_t per_row = 4  # what the kernels use of `work`, in vectors
        if self.blank.family == LOG_GAMMA:
            per_row = 4 + sizeof(Series) // sizeof(vec)
        elif self.blank.family > PROFILE:
            per_row = max(4 + 2 * sizeof(Filter) // sizeof(vec), sizeof(Term) // sizeof(vec))
        cdef Py_ssize_t datasets = self.arrays.datasets
        self.work_size = per_row * self.blank.rows + 4 * (longest + 4) + 3 * datasets
        self.scratch_size = 12 * self.blank.rows + self.work_size + datasets * (datasets + 9) // 2 + 1

    cdef void recount(self, const double* counts) noexcept nogil:
        """Take new counts, one for every bin, kept or not.

        They must be valid, no other thread may be using the plan, and its family must be PROFILE or one
        before it: the others sort their bins by count.
        """
        cdef Group* group
        cdef vec constant
        cdef Py_ssize_t i
        for i in range(self.group_count):
            group = &self.groups[i]
            store(group.k, gather(counts, group.bins))
            constant = splat(0.0) if self.constant == NULL else gather(self.constant, group.bins)
            if self.blank.family <= PROFILE:
                constant += poisson_peak(load(group.k))
            store(group.constant, constant)

    cdef void* claim_scratch(self) except NULL:
        """Take the plan's own scratch space, or new space while another thread has that. Needs the GIL."""
        cdef void* space = self.scratch
        if space == NULL or self.scratch_in_use:
            space = calloc(self.scratch_size + 1, sizeof(vec))
            if space == NULL:
                raise MemoryError
        if not self.scratch_in_use:
            self.scratch, self.scratch_in_use = space, True
        return space

    cdef object run(self, Arrays* arrays, list norms, Wanted wanted):
        """Return log L, and with it the list of its derivatives in the norms if those are wanted."""
        cdef Py_ssize_t datasets = arrays.datasets, d
        if len(norms) != datasets:
            raise ValueError(f"norms has {len(norms)} values, expected {datasets}")
        cdef void* space = self.claim_scratch()
        cdef vec* vectors = <vec*>((<uintptr_t>space // sizeof(vec) + 1) * sizeof(vec))
        cdef double logl
        try:
            arrays.norms, arrays.norm_gradient = <double*>vectors, vectors + datasets
            for d in range(datasets):
                (<double*>vectors)[d] = norms[d]
            with nogil:
                logl = self.sum_bins(arrays, wanted, vectors + 2 * datasets)
            if wanted == VALUE:
                return logl
            return logl, [sum_lanes(arrays.norm_gradient[d]) for d in range(datasets)]
        finally:
            if space == self.scratch:
                self.scratch_in_use = False
            else:
                free(space)

    cdef double sum_bins(self, const Arrays* arrays, Wanted wanted, vec* scratch) noexcept nogil:
        cdef Pack pack = self.blank
        if not pack.one_bin:  # a caller may have left out cells
            pack.rows = pack.cells = arrays.datasets
        cdef Py_ssize_t rows = pack.rows, i, j
        pack.wanted = wanted
        pack.nominal_mean, pack.nominal_scale = scratch, scratch + rows
        pack.mean, pack.scale, pack.extra = scratch + 2 * rows, scratch + 3 * rows, scratch + 4 * rows
        pack.gradient, pack.shape_gradient = scratch + 5 * rows, scratch + 6 * rows
        pack.second = scratch + 7 * rows
        pack.cell_ends = <Py_ssize_t*>(scratch + 8 * rows)
        for j in range(pack.cells + 1 if wanted == HESSIAN else 0):
            pack.cell_ends[j] = j * LANES
        pack.work = scratch + 8 * rows + pack.cells + 1
        pack.hessian = pack.work + self.work_size
        cdef Py_ssize_t entries = arrays.datasets * (arrays.datasets + 1) // 2
        cdef bint differenced = wanted == HESSIAN and not has_own_hessian(&pack)
        fill(arrays.norm_gradient, arrays.datasets, splat(0.0))
        cdef vec total = splat(0.0), lost = splat(0.0), mean, logl, grown, taken
        cdef mask faded = less(total, 0.0), impossible
        cdef bint any_impossible = False
        cdef const Group* group
        for i in range(self.group_count):
            group = &self.groups[i]
            pack.k = load(group.k)
            if pack.one_bin:
                load_events(&pack, arrays, group.bins[0], False)
                mean = bin_total(&pack, pack.mean)
            elif group.in_a_row:
                mean = load_bins(&pack, arrays, group.bins, True, faded, False)
            else:
                mean = load_bins(&pack, arrays, group.bins, False, faded, False)
            faded = less(mean, 5e-324)
            if any_lane(faded) and pack.family == PROFILE:
                # Sources can rise to meet the data even where a subtracted mean cancels them.
                faded = faded & equal(bin_total(&pack, pack.scale), 0.0)
            if any_lane(faded):
                if pack.one_bin:
                    load_events(&pack, arrays, group.bins[0], True)
                else:
                    load_bins(&pack, arrays, group.bins, group.in_a_row, faded, True)
                pack.mean[0] = where(faded & equal(bin_total(&pack, pack.mean), 0.0), VANISHING, pack.mean[0])
            pack.wanted = GRADIENTS if differenced else wanted
            logl = run_kernel(&pack, group.regime) + load(group.constant)
            pack.wanted = wanted
            if differenced:
                differenced_hessian(&pack, group.regime, pack.hessian + entries)
            elif wanted == HESSIAN and pack.family == GAMMA:
                gamma_hessian(&pack)
            if any_lane(faded):
                impossible = faded & less(0.0, pack.k)
                any_impossible |= any_lane(impossible)
                logl = where(impossible, -INFINITY, where(faded & less(magnitude(logl), 1e-20), 0.0, logl))
                for j in range(pack.rows):
                    pack.gradient[j] = where(impossible, STEEP, pack.gradient[j])
                    pack.shape_gradient[j] = where(impossible, STEEP, pack.shape_gradient[j])
                for j in range(entries if wanted == HESSIAN else 0):
                    pack.hessian[j] = where(impossible, 0.0, pack.hessian[j])
            if wanted == HESSIAN:
                store_hessian(&pack, arrays, group.bins, group.size)
            if arrays.logl != NULL:
                put(arrays.logl, group.bins, group.size, logl)
            if wanted != VALUE and pack.one_bin:
                store_events(&pack, arrays, group.bins[0])
            elif wanted != VALUE:
                store_bins(&pack, arrays, group.bins, group.size)
            # Knuth's two-sum, in a fixed order.
            logl = where(less(lane_numbers(), <double>group.size), logl, 0.0)
            grown = total + logl
            taken = grown - total
            lost += (total - (grown - taken)) + (logl - taken)
            total = grown
        return -INFINITY if any_impossible else sum_lanes(total) + sum_lanes(lost)

    def evaluate(
        self,
        list norms not None,
        *,
        bint gradient=False,
        const double[::1] mean=None,
        const double[::1] scale=None,
        const double[::1] cell_scale=None,
        double[::1] logl=None,
        double[::1] cell_gradient=None,
        double[::1] term_gradient=None,
        double[::1] shape_gradient=None,
        double[::1] cell_hessian=None,
    ):
        cdef Arrays arrays = self.arrays
        cdef Py_ssize_t cells = arrays.datasets * arrays.bins
        if mean is not None:
            arrays.mean = read_from(mean, self.terms, "mean")
        if scale is not None:
            arrays.scale = read_from(scale, self.terms, "scale")
        arrays.cell_scale = read_from(cell_scale, cells, "cell_scale")
        arrays.logl = write_to(logl, arrays.bins, "logl")
        arrays.cell_gradient = write_to(cell_gradient, cells, "cell_gradient")
        arrays.term_gradient = write_to(term_gradient, self.terms, "term_gradient")
        arrays.shape_gradient = write_to(shape_gradient, self.terms, "shape_gradient")
        if shape_gradient is not None and (self.blank.one_bin or self.blank.family == PAIR):
            raise ValueError("the shape of an event's term is fixed")
        arrays.cell_hessian = write_to(cell_hessian, cells * arrays.datasets, "cell_hessian")
        if cell_hessian is not None:
            if shape_gradient is not None:
                raise ValueError("one call gives shape_gradient or cell_hessian, not both")
            return self.run(&arrays, norms, HESSIAN)
        if not gradient:
            return self.run(&arrays, norms, VALUE), []
        return self.run(&arrays, norms, GRADIENTS if shape_gradient is None else BOTH_GRADIENTS)
