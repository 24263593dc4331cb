# The one source of every build. Each file uses only those above it.

import numpy as np

include "vectors.pxi"
include "elementary.pxi"
include "special.pxi"
include "closed_forms.pxi"
include "profile.pxi"
include "recurrence.pxi"
include "series.pxi"
include "compound.pxi"
include "real_counts.pxi"
include "contour.pxi"
include "operations.pxi"
include "regimes.pxi"
include "packing.pxi"
include "hessian.pxi"
include "plan.pxi"
include "events.pxi"
include "functions.pxi"
include "blocks.pxi"
