# The flat tables of a model, and the memory that one evaluation works in. mcllh_root/model/compiled/tables.py fills
# the tables. A cell's yield is
#     norm · Π rates · Π bin factors · morph(nominal + Σ shift · basis).
# The norm times the rates is the sample's `factor`. In a filled cell the yield over the nominal one
# multiplies the cell's terms. In an empty one it joins the bin's known mean, the plan's last dataset.

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from libc cimport math
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memmove, memset
from libc.time cimport time, time_t

from mcllh_root.errors import InputError
from mcllh_root.kernels.refusals import RefusedError

include "linear_algebra.pxi"

cdef object ARRAY = np.ndarray, FLOAT = np.dtype(np.float64), FLAG = np.dtype(np.bool_)


cdef struct RegionRow:
    int64_t first_sample, samples, first_cell, first_bin, bins, first_additive, additives
    int64_t first_column, columns   # the parameters of its panel: see model_hessian.pxi
    int64_t ends_panel
    int64_t has_known               # its plan ends in a dataset of known means
    int64_t by_cell                 # its factors differ from cell to cell
    int64_t reweighted
    int64_t counts_events           # a term's mean is its `extra` events times its scale
    int64_t clips_total             # a bin's total can fall below `floor`
    double floor


cdef struct SampleRow:
    int64_t norm                    # its register in the program
    int64_t first_derivative, derivatives, first_second_derivative, second_derivatives
    int64_t first_rate, rates
    int64_t first_basis, bases, first_shift, first_nominal
    int64_t first_bin_factor, layers    # each layer has one factor for every bin
    int64_t first_reweighting, reweightings, first_term, terms
    int64_t reweighted, morphed, logarithmic, normalised, signed_norm
    double floor, total, largest_norm


cdef struct DerivativeRow:
    int64_t parameter, other, place


cdef struct RateRow:
    # Beyond the interpolation the factor is exp(odd·α + even·|α|).
    int64_t parameter, blended
    double odd, even
    double[6] polynomial


cdef struct BasisRow:
    # α itself for a `blend` of 0, and otherwise |α| rounded off inside ±blend.
    int64_t parameter
    double blend


cdef struct NominalRow:
    double level, inverse           # `inverse` is 0 in an empty cell


cdef struct BinFactorRow:
    int64_t parameter               # −1 for none
    double per_unit


cdef struct AdditiveRow:
    int64_t parameter, bin, first_error, errors


cdef struct ErrorRow:
    int64_t sample
    double error


cdef struct ConstraintRow:
    # A Poisson measurement of scale·x if `scale` is above 0, and otherwise a Gaussian with two widths.
    int64_t parameter
    double scale, below, above


cdef struct CorrelationRow:
    # Adds −weight·z·z′ for the pulls of two Gaussian constraints.
    int64_t first, second
    double weight


cdef object row_type(dict fields):
    return np.dtype([(name, np.asarray(x).dtype, np.shape(x)) for name, x in fields.items()])


cdef dict row_types():
    cdef double[64] nothing
    clear(nothing, 64)
    return {
        "regions": row_type((<RegionRow*>nothing)[0]),
        "samples": row_type((<SampleRow*>nothing)[0]),
        "derivatives": row_type((<DerivativeRow*>nothing)[0]),
        "rates": row_type((<RateRow*>nothing)[0]),
        "basis": row_type((<BasisRow*>nothing)[0]),
        "nominal": row_type((<NominalRow*>nothing)[0]),
        "bin_factors": row_type((<BinFactorRow*>nothing)[0]),
        "additives": row_type((<AdditiveRow*>nothing)[0]),
        "errors": row_type((<ErrorRow*>nothing)[0]),
        "constraints": row_type((<ConstraintRow*>nothing)[0]),
        "correlations": row_type((<CorrelationRow*>nothing)[0]),
        "bases": np.dtype(np.int32),
        "shifts": np.dtype(np.float64),
        "columns": np.dtype(np.int64),
        "reweightings": np.dtype(np.int64),
        "reweighting_parameters": np.dtype(np.int64),
        "curved": np.dtype(np.bool_),
        "code": np.dtype(np.int32),
        "registers": np.dtype(np.float64),
    }


TABLE_TYPES = row_types()


cdef struct Tables:
    Py_ssize_t parameters, cells, bins
    Py_ssize_t region_count, sample_count, basis_count, constraint_count, correlation_count, reweighting_count
    Py_ssize_t[3] instructions      # that the norms need, by Order
    bint reweighted, lopsided
    const RegionRow* regions
    const SampleRow* samples
    const DerivativeRow* derivatives
    const RateRow* rates
    const BasisRow* basis
    const int32_t* bases            # for each sample, the rows of `basis` that its shifts multiply
    const double* shifts            # [bin][basis] for each sample
    const NominalRow* nominal
    const BinFactorRow* bin_factors
    const AdditiveRow* additives
    const ErrorRow* errors
    const ConstraintRow* constraints
    const CorrelationRow* correlations
    const int64_t* columns
    const int64_t* reweightings     # the parameters of each reweighted sample
    const int64_t* reweighting_parameters   # those of all, each once
    const int32_t* code
    const uint8_t* curved           # for each parameter, whether any yield is not linear in it


cpdef enum Order:
    LOGL
    GRADIENT
    SECOND_ORDER


cpdef enum Refusal:
    ALLOWED
    NOT_FINITE
    BAD_NORM
    BAD_CELL
    NEGATIVE_TOTAL
    BAD_REWEIGHTING
    INTERRUPTED


cdef struct Kink:
    # −log L holds max(lowest·level, highest·level), and the gradient was taken with `slope` for that. It is
    # a valley if lowest < highest, and a ridge otherwise.
    Py_ssize_t clip, bin
    double level, lowest, highest, slope, distance
    double gain                     # of its bin's mean, for each unit of an open level


cdef struct Products:
    # Pairs of rows whose outer products wait to be added to `target` in one call of BLAS.
    double* left
    double* right
    double* target
    Py_ssize_t count, capacity
    bint symmetric


cdef struct Jet:
    # A reweighted sample's terms, and then their first and second derivatives.
    const double* mean
    const double* scale


cdef struct Work:
    const Tables* tables
    # The observation.
    void** plans
    const double* counts
    const uint8_t* kept
    const double* auxiliary
    double constant                 # of the constraints
    # The caller's wishes, and what went wrong.
    bint lenient                    # a negative total costs much, and is not refused
    bint detailed                   # fill `bin_logl`, `cell_known` and `cell_slope` for all regions
    bint screening                  # fill `even_*`: see other_maxima.pxi
    bint interrupted
    time_t listened                 # when signals were last looked for
    Refusal refusal
    Py_ssize_t refused
    void* owner
    # For the whole model.
    double* registers
    double* basis
    double* basis_first
    double* basis_second
    double* by_basis
    double* rate_first              # the derivatives of each rate's logarithm
    double* rate_second
    double* pulls
    double* gradient
    # For each sample.
    double* factor
    double* rate
    double* morph_sum
    double* by_factor
    Jet* jets
    bint hessian_follows            # at the same point, so that one pass over the events may serve both
    # For each cell. A clip is a cell or, after all of those, a bin's total.
    double* cell_scale
    double* cell_slope
    double* cell_known
    double* morphed
    double* bin_product
    double* by_level                # ∂ log L / ∂level of an open clip
    double* level                   # of each clip, above its floor
    double* share                   # how open the minimiser holds each clip that it slides along, or 0
    double* bin_logl
    double* bin_information         # in each bin's mean
    double* lift                    # for each bin: see `clip_totals`
    # For the region at hand.
    vec* scratch
    vec* norm_slope
    double* norms
    double* gathered
    double* mean
    double* scale
    double* slope
    double* shape_slope
    Py_ssize_t shifted              # the parameter along which the jets are followed, or −1
    double shift
    # Second order.
    double* hessian
    double* information
    double* even_cross
    double* even_square
    double* even_gradient
    double* closed_gradient         # what log L would gain from each shape in closed cells
    Products second, expected, even
    Py_ssize_t* column
    Py_ssize_t* places
    Py_ssize_t* starts
    double* entries
    double* cell_hessian
    double* rows
    double* spare
    Kink* kinks
    double* kink_rows
    Py_ssize_t kink_count, kink_capacity


@cython.no_gc_clear
cdef class Memory:
    """Zeroed blocks that are freed together."""

    cdef list blocks

    def __cinit__(self):
        self.blocks = []

    def __dealloc__(self):
        for block in self.blocks or ():
            free(<void*><uintptr_t>block)

    cdef void* take(self, Py_ssize_t count, Py_ssize_t size) except NULL:
        cdef void* block = calloc(count + 1, size)
        if block == NULL:
            raise MemoryError
        self.blocks.append(<uintptr_t>block)
        return block

    cdef double* doubles(self, Py_ssize_t count) except NULL:
        return <double*>self.take(count, sizeof(double))

    cdef Py_ssize_t* indices(self, Py_ssize_t count) except NULL:
        return <Py_ssize_t*>self.take(count, sizeof(Py_ssize_t))

    cdef vec* vectors(self, Py_ssize_t count) except NULL:
        return <vec*>((<uintptr_t>self.take(count, sizeof(vec)) // sizeof(vec) + 1) * sizeof(vec))


cdef void* address(array, dtype, Py_ssize_t size=-1) except? NULL:
    """Point at a contiguous array of a known type and, if given, size. The caller keeps it alive."""
    cdef Py_buffer view
    if (array.dtype is not dtype and array.dtype != dtype) or (size >= 0 and array.size != size):
        raise ValueError(f"expected {size} of {dtype}, not {array.size} of {array.dtype}")
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef void* start = view.buf
    PyBuffer_Release(&view)
    return start
