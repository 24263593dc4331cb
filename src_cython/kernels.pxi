# The one source of every build. Each file uses only those above it, but for calls back to `Workspace`.

from libc.stdint cimport uint8_t
from objective cimport GRADIENT, LOGL, SECOND_ORDER, Bordered, Derivatives, Kink, Objective, Order, Request

include "simd/vectors.pxi"
include "simd/elementary.pxi"
include "simd/special.pxi"
include "simd/linear_algebra.pxi"
include "simd/memory.pxi"
include "simd/rounded_magnitude.pxi"
include "simd/bordered.pxi"

include "bins/pack.pxi"
include "bins/closed_forms.pxi"
include "bins/profile.pxi"
include "bins/recurrence.pxi"
include "bins/series.pxi"
include "bins/compound.pxi"
include "bins/real_counts.pxi"
include "bins/saddle.pxi"
include "bins/contour.pxi"
include "bins/regimes.pxi"
include "bins/packing.pxi"
include "bins/hessian.pxi"
include "bins/plan.pxi"

include "events/operations.pxi"
include "events/functions.pxi"
include "events/blocks.pxi"
include "events/events.pxi"

include "model/tables.pxi"
include "model/work.pxi"
include "model/panel.pxi"
include "model/shapes.pxi"
include "model/constraints.pxi"
include "model/yields.pxi"
include "model/sparse.pxi"
include "model/gradient.pxi"
include "model/hessian.pxi"
include "model/evaluation.pxi"
include "model/chords.pxi"
include "model/objects.pxi"
