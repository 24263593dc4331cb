# The flat tables of a model, which mcllh_root/model/compiled/tables.py fills. A cell's yield is
#     norm · Π rates · Π bin factors · morph(nominal + Σ shift · basis).
# The norm times the rates is the sample's `factor`. In a filled cell the yield over the nominal one
# multiplies the cell's terms. In an empty one it joins the bin's known mean, the plan's last dataset.
#
# Needs: simd/. Offers: Tables, its rows, TABLE_TYPES.


cdef struct RegionRow:
    int64_t first_sample, samples, first_cell, first_bin, bins, first_additive, additives
    int64_t most_additives          # in one bin
    int64_t first_column, columns   # the parameters of its panel: see panel.pxi
    int64_t ends_panel
    int64_t has_known               # its plan ends in a dataset of known means
    int64_t by_cell                 # its factors differ from cell to cell
    int64_t reweighted
    int64_t sparse                  # see sparse.pxi
    int64_t counts_events           # a term's mean is its `extra` events times its scale
    int64_t clips_total             # a bin's total can fall below `floor`
    double floor


cdef struct FormulaRow:
    # A norm or a penalty.
    int64_t place                   # its register in the program
    int64_t first_derivative, derivatives, first_second_derivative, second_derivatives


cdef struct SampleRow:
    int64_t norm                    # its row of `formulas`
    int64_t first_rate, rates
    int64_t first_basis, bases, first_shift
    int64_t first_listed, listed, reached   # cells with a shape or a bin factor; shapes move the first
    int64_t first_place
    int64_t first_bin_factor, layers    # each layer has one factor for every bin
    int64_t first_reweighting, reweightings, first_term, terms
    int64_t reweighted, morphed, logarithmic, normalised, signed_norm
    double floor, total, largest_norm
    double heaviest                 # of its terms' scales; only in a sparse region


cdef struct DerivativeRow:
    int64_t parameter, other, place


cdef struct RateRow:
    # Beyond the interpolation the factor is exp(odd·α + even·|α|).
    int64_t parameter, blended
    double odd, even
    double[6] polynomial


cdef struct BasisRow:
    # A spline if it has `pieces`. Otherwise α for a `blend` of 0, or |α| rounded off inside ±blend.
    int64_t parameter, first_piece, pieces
    double blend


cdef struct PieceRow:
    # A cubic in α − knot, highest power first. A spline's first piece holds below its knot, the others above.
    double knot
    double[4] cubic


cdef struct ListedRow:
    int64_t bin
    double level, inverse           # of the nominal yield; `inverse` is 0 in an empty cell, or without shapes
    double reach                    # the length of its row of shifts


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


cdef struct JointRow:
    # Gaussian terms with the pulls z add −zᵀWz/2 more, where W is their precision matrix less the identity.
    int64_t first_member, members, first_weight


cdef struct PenaltyRow:
    int64_t formula
    double width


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
        "listed": row_type((<ListedRow*>nothing)[0]),
        "bin_factors": row_type((<BinFactorRow*>nothing)[0]),
        "additives": row_type((<AdditiveRow*>nothing)[0]),
        "errors": row_type((<ErrorRow*>nothing)[0]),
        "constraints": row_type((<ConstraintRow*>nothing)[0]),
        "joints": row_type((<JointRow*>nothing)[0]),
        "penalties": row_type((<PenaltyRow*>nothing)[0]),
        "formulas": row_type((<FormulaRow*>nothing)[0]),
        "pieces": row_type((<PieceRow*>nothing)[0]),
        "members": np.dtype(np.int64),
        "weights": np.dtype(np.float64),
        "bases": np.dtype(np.int32),
        "places": np.dtype(np.int32),
        "order": np.dtype(np.int64),
        "blocks": np.dtype(np.int64),
        "bent": np.dtype(np.int64),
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
    Py_ssize_t region_count, sample_count, basis_count, reweighting_count
    Py_ssize_t constraint_count, joint_count, penalty_count
    Py_ssize_t[3] instructions      # that the formulas need, by Order
    bint reweighted
    const RegionRow* regions
    const SampleRow* samples
    const FormulaRow* formulas
    const DerivativeRow* derivatives
    const RateRow* rates
    const BasisRow* basis
    const PieceRow* pieces
    const int32_t* bases            # for each sample, the rows of `basis` that its shifts multiply
    const double* shifts            # [reached cell][basis] for each sample
    const ListedRow* listed
    const int32_t* places           # for each bin of a morphed sample, its place in the list or −1
    const BinFactorRow* bin_factors
    const AdditiveRow* additives
    const ErrorRow* errors
    const ConstraintRow* constraints
    const JointRow* joints
    const int64_t* members          # for each joint term, its rows of `constraints`
    const double* weights           # and its matrix
    const PenaltyRow* penalties
    const int64_t* columns
    const int64_t* reweightings     # the parameters of each reweighted sample
    const int64_t* reweighting_parameters   # those of all, each once
    const int32_t* code
