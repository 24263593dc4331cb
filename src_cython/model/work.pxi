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
    double* shift               # the sum of shifts, in the order of each sample's list
    double* morphed
    double* bin_product
    double* by_level            # ∂ log L / ∂level of an open clip: the cells, then the bins' totals


cdef struct Local:
    # For the region at hand.
    vec* scratch
    vec* norm_gradient
    double* norms
    double* lift                # two for each bin: see `clip_totals`
    double* mean                # these four for each term, if any is reweighted
    double* scale
    double* term_gradient
    double* shape_gradient
    double* cell_hessian
    Py_ssize_t cell_pairs       # that it has room for


cdef struct Gathered:
    # The cells that the kernels get of a sparse region, by row and bin.
    Py_ssize_t* filled          # rows of each bin
    Py_ssize_t* owner           # the dataset of each cell
    double* mean
    double* scale
    double* extra
    double* factor
    double* gradient
    double* ones


cdef struct Products:
    # Rows whose outer products wait to be added to `target` in one call of BLAS: pairs, and roots of squares.
    double* left
    double* right
    double* roots
    Py_ssize_t count, root_count, capacity
    double sign                 # of the squares
    Bordered* matrix            # that they end up in; NULL if they are not symmetric
    double* target              # the matrix's corner if the panel fills that, or else `square`
    double* square


cdef struct Panel:
    Py_ssize_t size, kink_capacity
    const int64_t* columns      # the parameter of each
    Py_ssize_t* dense           # each one's place among the dense rows
    Py_ssize_t* column          # of each parameter
    Products second, expected, even
    double* crossed             # see `crossed_row`
    uint8_t* is_crossed
    Py_ssize_t* places          # see `list_entries`
    Py_ssize_t* starts
    double* entries
    # These have a row for each sample of the region at hand.
    double* mixed               # the gradient of ∂ log L / ∂factor
    double* sums                # ∇ log of the sum that renormalises the sample
    double* weighted            # Σ ∂ log L / ∂yield · ∇yield over its morphed yields
    double* pairs               # the Hessian in the samples' factors, from narrow cells


cdef struct Link:
    Py_ssize_t dataset, own
    double derivative           # of that cell, in that one of the bin's own parameters


cdef struct Bin:
    # The Jacobian of the bin at hand: see hessian.pxi. Rows run over the panel.
    Py_ssize_t cells, wides, owns, link_count
    Py_ssize_t* owner           # the dataset of each cell that the kernel has had
    Py_ssize_t* slot            # and the reverse, or −1
    Py_ssize_t* wide            # the dataset of each row of `jacobian`
    Py_ssize_t* wide_place      # and the reverse, or −1
    double* jacobian
    double* along               # each cell's derivative in its sample's factor
    double* weights             # the columns of H for the wide cells
    double* curved              # H J
    double* change              # the gradient of one yield
    double* total               # and of the bin's mean
    double* even
    Link* links
    Py_ssize_t* own_parameters
    double* own_rows            # their second derivatives
    double* own_total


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
    Gathered gathered
    Panel panel
    Bin bin
    double farthest_kink        # no kink that is kept lies beyond, once they fill their room
    double* registers
    double* pulls               # of the constraints
    double* spare
    double* bin_logl            # NULL unless the details of all bins and cells are wanted
    const Work* anchor          # an evaluation at a point that differs in few parameters, or NULL
    Py_ssize_t shifted          # the parameter along which the jets are followed, or −1
    double shift
    double logl                 # of the last evaluation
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
