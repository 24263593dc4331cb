# The memory that one evaluation works in.
#
# Needs: tables, simd/, objective.pxd. Offers: Work and its parts, refuse, openness, derivative_of,
# add_formula_gradient.

from cpython.exc cimport PyErr_CheckSignals
from libc.time cimport time, time_t

cdef extern from *:
    # Stands for an infinite derivative, as of sqrt(mu) at 0. It can be squared, and multiplied by 0.
    const double STEEPEST "1e120"


cpdef enum Refusal:
    ALLOWED
    NOT_FINITE
    BAD_NORM
    BAD_CELL
    NEGATIVE_TOTAL
    BAD_REWEIGHTING
    INTERRUPTED


cdef struct Observed:
    void** plans
    const double* counts
    const uint8_t* kept
    const double* auxiliary
    double constant             # of the constraints


cdef struct Toys:
    const double* counts
    const double* events
    const double* auxiliary


cdef struct Jet:
    # A reweighted sample's terms, and then their first and second derivatives.
    const double* mean
    const double* scale


cdef struct Bases:
    double* value
    double* first
    double* second
    double* gradient            # of log L in each
    double* gathered            # those of one sample


cdef struct Samples:
    double* factor
    double* rate
    double* morph_sum
    double* by_factor
    double* rate_first          # the derivatives of each rate's logarithm
    double* rate_second
    Jet* jets


cdef struct Cells:
    double* scale
    double* gradient            # of log L in each one's whole factor
    double* known
    double* morphed
    double* bin_product
    double* by_level            # ∂ log L / ∂level of an open clip: the cells, then the bins' totals


cdef struct Local:
    # For the region at hand.
    vec* scratch
    vec* norm_gradient
    double* norms
    double* lift                # for each bin: see `clip_totals`
    double* mean                # these four for each term, if any is reweighted
    double* scale
    double* term_gradient
    double* shape_gradient
    double* cell_hessian


cdef struct Products:
    # Pairs of rows whose outer products wait to be added to `target` in one call of BLAS.
    double* left
    double* right
    double* target
    Py_ssize_t count, capacity
    bint symmetric


cdef struct Panel:
    Products second, expected, even
    Py_ssize_t* column          # of each parameter
    Py_ssize_t* places          # see `list_entries`
    Py_ssize_t* starts
    double* entries
    double* rows
    Py_ssize_t kink_capacity


cdef struct Work:
    const Tables* tables
    const Request* request
    Derivatives* out
    Observed seen
    Toys toys
    Bases bases
    Samples samples
    Cells cells
    Local local
    Panel panel
    double* registers
    double* pulls               # of the constraints
    double* spare
    double* bin_logl            # NULL unless the details of all bins and cells are wanted
    Py_ssize_t shifted          # the parameter along which the jets are followed, or −1
    double shift
    Refusal refusal
    Py_ssize_t refused
    time_t listened             # when signals were last looked for
    void* owner


cdef inline bint refuse(Work* work, Refusal refusal, Py_ssize_t place) noexcept nogil:
    work.refusal, work.refused = refusal, place
    return False


cdef inline double openness(const Work* work, Py_ssize_t clip, bint is_valley) noexcept nogil:
    """The derivative of a clip's output in its level. On the kink of a valley it may be anything up to 1."""
    if is_valley and work.request.share[clip] > 0:
        return work.request.share[clip]
    return 1.0 if work.out.level[clip] > 0 else 0.0


cdef inline double derivative_of(const Work* work, const DerivativeRow* row) noexcept nogil:
    cdef double x = work.registers[row.place]
    return 0.0 if x != x else max(min(x, STEEPEST), -STEEPEST)


cdef inline void add_formula_gradient(Work* work, const FormulaRow* formula, double weight) noexcept nogil:
    cdef const DerivativeRow* rows = work.tables.derivatives + formula.first_derivative
    cdef Py_ssize_t i
    for i in range(formula.derivatives):
        work.out.gradient[rows[i].parameter] += weight * derivative_of(work, &rows[i])
