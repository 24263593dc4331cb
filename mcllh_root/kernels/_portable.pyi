from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .records import Evaluated, Guide, Minimum, ToyMinima

_Floats = NDArray[np.float64]
_Integers = NDArray[np.int64]
_Flags = NDArray[np.bool_]
_Point = Sequence[float] | _Floats

LARGEST_COMPOUND_COUNT: int
TABLE_TYPES: dict[str, np.dtype[Any]]

class Family(IntEnum):
    POISSON = 0
    MATCHED = 1
    ASY = 2
    BOHM_ZECH = 3
    PROFILE = 4
    GAMMA = 5
    PAIR = 6
    LOG_GAMMA = 7
    COMPOUND = 8

class Plan:
    """The log-likelihood of `counts` against terms of one `Family` (see src_cython/bins/pack.pxi).

    All arrays are flat and contiguous. Cell (d, b) has the index ``d * len(counts) + b``. It is one term, or
    with `offsets` the terms ``offsets[cell]:offsets[cell + 1]``. Only the bins in `kept` are evaluated, and
    `constant` is added to each.

    A term's `mean` and `scale` are multiplied by its dataset's norm and its cell's `cell_scale`. `evaluate`
    takes other means and scales for one call, and fills the arrays that it is given: `logl` per bin and, with
    `gradient`, the derivatives in each cell's whole factor and in each term's multiplied mean
    (`term_gradient` at fixed shape, `shape_gradient` at fixed scale). It returns log L and its gradient.
    A dataset whose means are all 0 in the plan must keep them so.

    `cell_hessian` implies `gradient`. It is indexed by bin, dataset and dataset, and gets each kept bin's
    second derivatives in its cells' whole factors, from the right where a factor is 0. Under POISSON, and
    PROFILE without a model error, a cell's factor may be negative while its bin's mean is not. The cell is
    then an exact mean.
    """

    def __init__(
        self,
        family: int,
        counts: _Floats,
        datasets: int,
        mean: _Floats,
        scale: _Floats,
        extra: _Floats | None = None,
        offsets: _Integers | None = None,
        kept: _Integers | None = None,
        constant: _Floats | None = None,
        options: tuple[float, float] = (0.0, 0.0),
    ) -> None: ...
    def evaluate(
        self,
        norms: list[float],
        *,
        gradient: bool = False,
        mean: _Floats | None = None,
        scale: _Floats | None = None,
        cell_scale: _Floats | None = None,
        logl: _Floats | None = None,
        cell_gradient: _Floats | None = None,
        term_gradient: _Floats | None = None,
        shape_gradient: _Floats | None = None,
        cell_hessian: _Floats | None = None,
    ) -> tuple[float, list[float]]: ...

class Refusal(IntEnum):
    ALLOWED = 0
    NOT_FINITE = 1
    BAD_NORM = 2
    BAD_CELL = 3
    NEGATIVE_TOTAL = 4
    BAD_REWEIGHTING = 5
    INTERRUPTED = 6

class Model:
    """The tables of all regions, of the `TABLE_TYPES` (see src_cython/model/tables.pxi). They are trusted.

    `instructions` says how much of the norms' program gives their values, and their first and second
    derivatives. ``reweight(x, order)`` gives each reweighted sample's number, and the jets of its terms'
    means and scales. `dense_rows` counts the parameters that cannot be eliminated bin by bin.
    """

    dense_rows: int
    def __init__(
        self,
        parameters: int,
        arrays: dict[str, NDArray[Any]],
        instructions: tuple[int, ...],
        reweight: Callable[[_Floats, int], list[tuple[int, _Floats, _Floats]]],
    ) -> None: ...

class Observation:
    """A plan for each region, with the flat counts and the auxiliary data. Threads may share one.

    A point that the model refuses raises `RefusedError`. `minimise` tries the other maxima that are foretold
    within `margin`, and with `polish` gives the curvature. It gives up once −log L is sure to stay above the
    `ceiling`, and tells the `listener` its latest log L once a second.

    `chords` gives, for the parameter at each of the `places`, the cells whose yields differ between its two
    values and by how much, or None if one is refused. `units` has each cell's yield at a factor of 1.

    `fit_toys` writes each toy over this observation's arrays, so those must be its own. It fits from each row
    of `held` with the `parameters` staying there. Then it frees them, and starts from the best of those fits
    and from each row of `released`. It leaves out the constants of the constraints.
    """

    def __init__(
        self,
        model: Model,
        plans: list[Plan],
        counts: _Floats,
        kept: _Flags,
        auxiliary: _Floats,
        constant: float,
    ) -> None: ...
    def logl(self, x: _Point) -> float: ...
    def gradient(self, x: _Point) -> tuple[float, _Floats]: ...
    def hessian(self, x: _Point) -> tuple[float, _Floats, _Floats]: ...
    def information(self, x: _Point) -> _Floats: ...
    def chords(
        self, x: _Point, places: list[int], below: list[float], above: list[float], units: _Floats
    ) -> list[tuple[_Integers, _Floats] | None]: ...
    def details(self, x: _Point, gradient: bool) -> Evaluated: ...
    def minimise(
        self,
        start: _Point,
        free: _Flags,
        low: _Floats,
        high: _Floats,
        near: bool,
        margin: float,
        polish: bool,
        ceiling: float,
        guide: Guide | None,
        listener: Callable[[float], object] | None,
    ) -> Minimum: ...
    def fit_toys(
        self,
        counts: _Floats,
        events: _Floats,
        auxiliary: _Floats,
        free: _Flags,
        low: _Floats,
        high: _Floats,
        parameters: Sequence[int],
        held: _Floats,
        released: _Floats,
    ) -> ToyMinima: ...

def supported_builds() -> list[str]: ...
def log_poisson_peak(counts: _Floats) -> _Floats: ...
def bin_index(values: _Floats, edges: _Floats) -> _Integers: ...
def accumulate(
    index: _Integers, weights: _Floats, count: _Floats, sumw: _Floats, sumw2: _Floats, max_weight: _Floats
) -> None: ...
def distribute(index: _Integers, values: _Floats, places: _Integers, target: _Floats) -> None: ...
def run_program(code: NDArray[np.int32], registers: _Floats) -> None: ...

class EventProgram:
    """Instructions that run on blocks of events (see src_cython/events/blocks.pxi). Threads may share one.

    Its registers are so many `columns`, then so many `numbers` that all events share, and then the
    results. The events of cell i are ``offsets[i]:offsets[i + 1]``. `run` returns `rows` rows, with an
    entry for each event if the program stores values, and otherwise for each cell. Given the events from
    `first` to `stop`, only the entries that need no others are right.
    """

    def __init__(
        self, code: NDArray[np.int32], columns: int, numbers: int, offsets: _Integers, rows: int
    ) -> None: ...
    def run(
        self, columns: tuple[_Floats, ...], numbers: _Floats, first: int = 0, stop: int | None = None
    ) -> _Floats: ...
