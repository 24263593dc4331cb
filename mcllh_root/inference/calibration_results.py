"""What toys measure: numbers that carry their Monte Carlo errors, and the coverage of methods."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from .._display import Displayed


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


@dataclass(frozen=True, repr=False, eq=False)
class Coverage(Displayed, Mapping[str, Mapping[float, Estimate]]):
    """How often each method's asymptotic interval holds the true value: ``coverage["gen2"][0.95]``.

    Attributes
    ----------
    parameter, value
        What was true in the toys.
    refused
        The methods that cannot run on this analysis, each with its reason.
    """

    parameter: str
    value: float
    _methods: dict[str, dict[float, Estimate]]
    refused: dict[str, str]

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
        return {"value": self.value, "methods": methods, "refused": self.refused}

    to_json = to_dict
