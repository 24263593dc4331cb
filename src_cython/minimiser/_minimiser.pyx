"""The minimiser, built once. It knows a model only through objective.pxd."""

from libc.stdint cimport uint8_t
from objective cimport GRADIENT, LOGL, SECOND_ORDER, Bordered, Derivatives, Kink, Objective, Order, Request

from mcllh_root.kernels import records

include "simd/vectors.pxi"
include "simd/linear_algebra.pxi"
include "simd/memory.pxi"
include "simd/rounded_magnitude.pxi"
include "simd/bordered.pxi"
include "matrix.pxi"
include "step.pxi"
include "glide.pxi"
include "newton.pxi"
include "maxima.pxi"
include "toys.pxi"


cdef class Minimiser:
    """The memory for fits of one objective, which must outlive it. `set` comes before each fit."""

    cdef Solver solver
    cdef Search search
    cdef Memory memory
    cdef double* x

    def __cinit__(self, capsule):
        cdef Solver* solver = &self.solver
        solver.objective = (<Objective*>PyCapsule_GetPointer(capsule, "Objective"))[0]
        cdef Py_ssize_t size = solver.objective.parameters, kinks = solver.objective.kink_capacity
        cdef Py_ssize_t hinges = kinks + min(size, 300)
        cdef Memory memory = Memory()
        find_library()
        self.memory, self.x, solver.at = memory, memory.doubles(2 * size), solver.objective.derivatives
        solver.request.share = memory.doubles(solver.objective.clips)
        solver.low, solver.high = memory.doubles(size), memory.doubles(size)
        solver.free, solver.hinged = <uint8_t*>memory.take(size, 1), <uint8_t*>memory.take(kinks + size, 1)
        allocate_like(&solver.matrix, &solver.at.hessian, memory)
        solver.chosen, solver.moving = <uint8_t*>memory.take(size, 1), solver.matrix.order
        solver.history = memory.doubles(2 * MOST_PAIRS * size * (solver.matrix.dense >= COSTLY))
        solver.whitened, solver.pushed = memory.doubles(size), memory.doubles(size)
        solver.step, solver.spare = memory.doubles(size), memory.doubles(2 * size)
        solver.trial, solver.vector = memory.doubles(size), memory.doubles(size)
        solver.hinges, solver.hinge_capacity = <Hinge*>memory.take(hinges, sizeof(Hinge)), hinges
        solver.hinge_rows, solver.gram = memory.doubles(hinges * size), memory.doubles(hinges * hinges)
        solver.block, solver.block_step = memory.doubles(hinges * hinges), memory.doubles(hinges)
        solver.inside, solver.held = memory.indices(hinges), memory.indices(kinks)
        cdef Search* search = &self.search
        search.steps, search.maxima = memory.doubles(MOST_STARTS * size), memory.doubles(MOST_MAXIMA * size)
        search.mirror_steps = memory.doubles(MOST_MIRRORED * size)
        search.rows = memory.doubles(2 * solver.matrix.dense * size)
        search.lopsided, search.point = memory.indices(size), memory.doubles(size)
        search.held, search.shares = memory.indices(kinks), memory.doubles(kinks)
        search.gradient = memory.doubles(size)

    def set(self, start, free, low, high):
        cdef Py_ssize_t size = self.solver.objective.parameters
        copy(self.x, <double*>address(start, FLOAT, size), size)
        copy(self.solver.low, <double*>address(low, FLOAT, size), size)
        copy(self.solver.high, <double*>address(high, FLOAT, size), size)
        memmove(self.solver.free, address(free, FLAG, size), size)
        return self

    def minimise(self, bint near, double margin, bint polish, double ceiling, given):
        cdef Solver* solver = &self.solver
        cdef Search* search = &self.search
        cdef Py_ssize_t size = solver.objective.parameters, i
        cdef Descent descent = Descent(0.0, GLIDE_GOAL, CONVERGED)
        cdef Guide guide = Guide(NULL, 0, NULL, NULL)
        if given is not None and not polish and solver.at.hessian.dense >= max(COSTLY, size // 4):
            guide.covariance = <double*>address(given.covariance, FLOAT, size * size)
            guide.held_count, guide.held = len(given.held), <int64_t*>address(given.held, np.dtype(np.int64))
            guide.along = <double*>address(given.along, FLOAT, guide.held_count * size)
        solver.ceiling = ceiling
        search.margin, solver.glide_goal = margin, 0.1 * POLISHED if polish else GLIDE_GOAL
        with nogil:
            if guide.covariance == NULL or not follow(solver, search, &guide, self.x, &descent.cost):
                descent = minimise(solver, search, self.x, 0.0 if near else 1.0)
            if polish and descent.outcome == CONVERGED and (solver.left >= POLISHED or solver.held_count):
                descent.cost = descend(solver, self.x, 0.0, POLISHED, 6).cost
                keep_best(solver, search)
                if not solver.at.hessian.whole:
                    take_matrices(solver, self.x, 0.0, True)
        curvature = self.curvature() if polish and descent.outcome == CONVERGED else None
        with nogil:
            release_clips(solver)
            descent = confirmed(solver, self.x, descent)
        others = [(-search.costs[i], new_array(search.maxima + i * size, size)) for i in range(search.found)]
        return records.Minimum(
            Outcome(descent.outcome), new_array(self.x, size), -descent.cost, descent.promised,
            new_array(search.gradient, size), others, curvature,
        )

    cdef object curvature(self):
        cdef const Derivatives* at = self.solver.at
        cdef const Hinge* hinge
        cdef Py_ssize_t size = self.solver.objective.parameters, i
        cdef double slope
        valleys = []
        for i in range(self.solver.hinge_count if self.solver.held_count else 0):
            hinge = &self.solver.hinges[i]
            if hinge.kink >= 0 and is_inside(hinge):
                slope = hinge.slope + hinge.change
                slope = min(slope - hinge.lowest, hinge.highest - slope)
                valleys.append(slope * new_array(at.kink_rows + hinge.kink * size, size))
        return records.Curvature(matrix_of(&at.hessian, -1.0), matrix_of(&at.information, 1.0), valleys)

    def fit_toys(self, Py_ssize_t toys, parameters, held, released):
        cdef Py_ssize_t size = self.solver.objective.parameters, toy
        places = np.array(parameters, np.int64)
        if not (len(places) and 0 <= places.min() and places.max() < size):
            raise ValueError("toys need parameters to hold")
        cdef Trials trials
        trials.parameter_count = len(places)
        trials.held_count = len(held)
        trials.released_count = len(released)
        trials.parameters = <int64_t*>address(places, places.dtype)
        trials.x = self.x
        trials.lowest = self.x + size
        trials.held = <double*>address(held, FLOAT, len(held) * size)
        trials.released = <double*>address(released, FLOAT, len(released) * size)
        found = records.ToyMinima(np.empty((toys, len(held))), np.empty(toys), np.empty((toys, len(places))))
        cdef double* costs = <double*>address(found.held, FLOAT)
        cdef double* least = <double*>address(found.free, FLOAT)
        cdef double* best = <double*>address(found.best, FLOAT)
        self.search.margin, self.solver.glide_goal, self.solver.ceiling = 0.0, GLIDE_GOAL, INFINITY
        with nogil:
            for toy in range(toys):
                self.solver.objective.take_toy(self.solver.objective.model, toy)
                least[toy] = fit_toy(&self.solver, &self.search, &trials, costs, best)
                costs, best = costs + trials.held_count, best + trials.parameter_count
            release_clips(&self.solver)
        return found
