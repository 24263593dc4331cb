from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

class Outcome(IntEnum):
    CONVERGED = 0
    STALLED = 1
    IMPOSSIBLE = 2

class Matrix:
    """A symmetric matrix by parameters, stored without the zeros between the parameters of different bins.

    Only its diagonal is known unless it is `whole`. `inverse` first adds a diagonal and the square of each of
    the `rows`. It is 0 outside the `used` parameters, and None if their block is not positive.
    """

    diagonal: _Floats
    whole: bool
    def dense(self) -> _Floats: ...
    def inverse(self, used: NDArray[np.bool_], added: _Floats, rows: _Floats) -> _Floats | None: ...
