"""What toys measure: numbers that carry their Monte Carlo errors, limits, discoveries and coverage."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple, Self

from ..._arrays import Floats
from ..._display import Displayed
from ..fit.limits import UpperLimit


class Estimate(float):
    """A float that was measured with toys.

    Attributes
    ----------
    error
        Its Monte Carlo error.
    toys, failed
        The toys behind it, and those of them in which a fit failed.
    """

    error: float
    toys: int
    failed: int

    def __new__(cls, value: float, error: float = 0.0, toys: int = 0, failed: int = 0) -> Self:
        """Attach the error and the counts to a value."""
        self = super().__new__(cls, value)
        self.error, self.toys, self.failed = float(error), int(toys), int(failed)
        return self

    @classmethod
    def fraction(cls, passed: int, toys: int, failed: int = 0) -> Self:
        """Give a share of toys, with a binomial error that does not vanish at 0 or 1."""
        inward = (passed + 0.5) / (toys + 1)
        return cls(passed / toys, math.sqrt(inward * (1 - inward) / toys), toys, failed)

    def __repr__(self) -> str:
        return f"{float(self):.5g} ± {self.error:.2g}"

    def __str__(self) -> str:
        # Whatever turns a float into text, such as a CSV writer, should get a number.
        return float.__repr__(self)

    def to_dict(self) -> dict[str, float]:
        """Give the value, the error and the counts as a plain dict."""
        return {"value": float(self), "error": self.error, "toys": self.toys, "failed": self.failed}

    to_json = to_dict


class ClsPoint(NamedTuple):
    """CLs at one tested value.

    Attributes
    ----------
    value
        Of the parameter.
    observed, band
        CLs of the data, and that expected without a signal at −2, −1, 0, 1 and 2 standard deviations.
    """

    value: float
    observed: Estimate
    band: tuple[Estimate, ...]


@dataclass(frozen=True, repr=False)
class ToyLimit(UpperLimit):
    """An `UpperLimit` from toys, in which each limit is an `Estimate` with its Monte Carlo ``error``.

    Attributes
    ----------
    toys
        How many were run at each tested value with the signal, and as many without it.
    points
        CLs at the tested values, which rise.
    """

    observed: Estimate
    expected: Estimate
    band: tuple[Estimate, ...]
    toys: int
    points: tuple[ClsPoint, ...]

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes by name, with each `Estimate` as a dict of its own."""

        def plain(owner: ToyLimit | ClsPoint) -> dict[str, Any]:
            return {"observed": owner.observed.to_dict(), "band": [x.to_dict() for x in owner.band]}

        points = [{"value": point.value, **plain(point)} for point in self.points]
        return super().to_dict() | plain(self) | {"expected": self.expected.to_dict(), "points": points}


@dataclass(frozen=True, repr=False, eq=False)
class Discovery(Displayed):
    """The chance that the background alone looks at least as much like a signal, from toys.

    Attributes
    ----------
    parameter, value
        The signal's strength, and its true value for the expected result.
    observed, expected
        The p-value of the data, and the median p-value if `value` is true.
    asimov
        If the data are Asimov data, the values that they were made with. Nothing was observed then.
    statistic, background, signal
        The test statistic q₀ of the data, of each toy without a signal, and of each toy with `value`. It is
        NaN where a fit failed.
    """

    parameter: str
    value: float
    observed: Estimate
    expected: Estimate
    asimov: dict[str, float] | None
    statistic: float
    background: Floats
    signal: Floats

    @property
    def significance(self) -> Estimate:
        """The observed p-value in one-sided standard deviations. It is 0 for a p-value above one half."""
        return _significance(self.observed)

    @property
    def expected_significance(self) -> Estimate:
        """The same for the expected p-value."""
        return _significance(self.expected)

    def to_dict(self) -> dict[str, Any]:
        """Give all but the single toys, with each `Estimate` as a dict of its own."""
        plain = {name: getattr(self, name) for name in ("asimov", "parameter", "value", "statistic")}
        measured = ("observed", "expected", "significance", "expected_significance")
        return plain | {name: getattr(self, name).to_dict() for name in measured}


def _significance(pvalue: Estimate) -> Estimate:
    if not 0 < pvalue < 0.5:
        return Estimate(0.0 if pvalue else math.inf, 0.0, pvalue.toys, pvalue.failed)
    sigmas = -NormalDist().inv_cdf(pvalue)
    return Estimate(sigmas, pvalue.error / NormalDist().pdf(sigmas), pvalue.toys, pvalue.failed)


@dataclass(frozen=True, repr=False, eq=False)
class Coverage(Displayed, Mapping[str, Mapping[float, Estimate]]):
    """How often each method's asymptotic interval holds the true value: ``coverage["gen2"][0.95]``.

    Attributes
    ----------
    parameter, value
        What was true in the toys.
    refused
        The methods that cannot run on this analysis, each with its reason.
    asimov
        If the toys were drawn about a fit to Asimov data, the values that those were made with.
    """

    parameter: str
    value: float
    _methods: dict[str, dict[float, Estimate]]
    refused: dict[str, str]
    asimov: dict[str, float] | None = None

    def __getitem__(self, method: str) -> Mapping[float, Estimate]:
        return self._methods[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._methods)

    def __len__(self) -> int:
        return len(self._methods)

    def to_dict(self) -> dict[str, Any]:
        """Give the same as plain dicts and lists."""
        methods = {
            name: [{"cl": cl, **share.to_dict()} for cl, share in shares.items()]
            for name, shares in self.items()
        }
        return {"asimov": self.asimov, "value": self.value, "methods": methods, "refused": self.refused}

    to_json = to_dict
