# All that the minimiser knows of a model. model/evaluation.pxi implements it, and hands it over in a capsule.
# Vectors run over all parameters.
#
# A clip is a place where a yield stops at a floor, and its level is how far the yield would be above that.

from libc.stdint cimport int64_t, uint8_t


cdef enum Order:
    LOGL
    GRADIENT
    SECOND_ORDER


cdef struct Bordered:
    # A symmetric matrix. The parameters of single bins have the first, `local` rows, in a block for each bin.
    # Blocks share no entries. simd/bordered.pxi has the algebra.
    Py_ssize_t local, dense
    Py_ssize_t width        # of the largest block
    int64_t* order          # the parameter of each row; those of the dense rows rise
    int64_t* row            # of each parameter
    int64_t* first          # for each local row, the first of its block
    double* blocks          # [local][width], each row from `first` to the diagonal
    double* border          # [local][dense]
    double* corner          # the lower triangle of [dense][dense]
    Py_ssize_t stride       # between the rows of those two
    bint whole              # else only the diagonal is right


cdef struct Request:
    Order order
    bint whole_hessian, whole_information   # each saves a large product if its diagonal will do
    bint lenient            # a bin's negative total costs much, and is not refused
    bint screening          # with SECOND_ORDER, give the even parts too, and ridges from further away
    bint hessian_follows    # at the same point, so that one pass over the events may serve both
    double* share           # for each clip that the minimiser slides along, how open it is held; else 0


cdef struct Kink:
    # −log L holds max(lowest·level, highest·level), and the gradient was taken with `slope` for that. It is
    # a valley if lowest < highest, and a ridge otherwise.
    Py_ssize_t clip
    double level, lowest, highest, slope
    double distance         # in the parameters, or −1 if the request holds it
    Py_ssize_t bin
    double gain             # of its bin's mean, for each unit of an open level


cdef struct EvenParts:
    # How log L depends on each parameter's |α|, apart from α: see maxima.pxi.
    double* gradient
    double* square          # the information in |α|
    double* cross           # and between |α| and all parameters, as a vector for each dense row
    double* closed_gradient     # what log L would gain from the shape in closed cells
    double* bin_information     # in each bin's mean


cdef struct Derivatives:
    # Each evaluation fills the parts up to its order, and leaves the others as they are.
    bint refused            # the model does not allow the point
    bint interrupted        # by an exception, which the model's side raises. All points are then refused.
    bint near_clips         # some clip is closed, or within two units of the parameters
    double* level           # of each clip
    double* gradient        # of log L; from GRADIENT on
    Bordered hessian        # of log L; this and the rest need SECOND_ORDER
    Bordered information    # the expected value of −`hessian`, which is never negative
    Py_ssize_t kink_count   # the nearest clips
    Kink* kinks
    double* kink_rows       # the gradient of each one's level
    EvenParts even


cdef struct Objective:
    void* model
    # Return log L, which is −∞ at a refused point.
    double (*evaluate)(void* model, const double* x, const Request*, Derivatives*) noexcept nogil
    # Go on with the data of one of the toys that the model's side was given.
    void (*take_toy)(void* model, Py_ssize_t toy) noexcept nogil
    Derivatives* derivatives    # memory of the right sizes, for `evaluate` to fill
    Py_ssize_t parameters, clips, kink_capacity
    const uint8_t* curved   # for each parameter, whether any yield is not linear in it
    bint lopsided           # shapes or rates can make several maxima, even far from any clip
    bint bent               # a norm, a reweighting or a penalty is curved, and can make saddles
    bint forbids_negative   # `lenient` makes a difference
