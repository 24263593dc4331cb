"""Checks and defaults for what fits, scans and diagnoses are asked about."""

from __future__ import annotations

from .._arrays import Floats
from ..errors import InputError, unknown_name
from ..model.description.parameters import as_mapping, as_number, require_known
from ..model.likelihood import Likelihood


def require_likelihood(given: object) -> None:
    """Refuse anything but a `Likelihood`."""
    if not isinstance(given, Likelihood):
        hint = (
            "give a sum with other costs to Minuit" if callable(given) else "mc.load reads an analysis file"
        )
        raise InputError(f"a Likelihood is needed, not {type(given).__name__}; {hint}")
    given.core.require_whole()


def start_point(llh: Likelihood, given: object) -> Floats:
    """Check the start values that were given, and fill in the others."""
    start, point, core = as_mapping(given, "`start`"), llh.start, llh.core
    require_known(start, llh.parameters, "parameter", "the likelihood")
    for name, value in start.items():
        i = core.index[name]
        point[i] = as_number(value, f"parameter {name!r}")
        if not core.low[i] <= point[i] <= core.high[i]:
            limits = f"[{core.low[i]:g}, {core.high[i]:g}]"
            raise InputError(f"parameter {name!r} is {point[i]:g}, outside its limits {limits}")
    return point


def require_free(llh: Likelihood, name: str) -> None:
    """Refuse a name that is not a parameter's, or is a fixed one's."""
    if not isinstance(name, str) or name not in llh.parameters:
        raise unknown_name("parameter", name, llh.parameters)
    if llh.parameters[name].fixed:
        raise InputError(f"parameter {name!r} is fixed")


def parameter_of_interest(llh: Likelihood, given: str | None) -> str | None:
    """Check the name, or choose the likelihood's `poi`, or else the first free and least constrained one."""
    if given is not None:
        require_free(llh, given)
        return given
    free, idle = [name for name, p in llh.parameters.items() if not p.fixed], set(llh.unconstrained)
    return min(
        free,
        key=lambda name: (
            name in idle,
            name != llh.poi,
            name not in llh.pois,
            bool(llh.parameters[name].constraint),
        ),
        default=None,
    )


def measured_pois(llh: Likelihood) -> list[str]:
    """Give the parameters of interest that are not fixed, and on which some bin depends."""
    return [name for name in llh.pois if not llh.parameters[name].fixed and name not in llh.unconstrained]


def is_signal_strength(llh: Likelihood, name: str | None) -> bool:
    """Tell whether a value of 0 may be taken to mean no signal: for the `poi`, or at a limit of 0."""
    if name is None or name in llh.unconstrained:
        return False
    low, high = llh.parameters[name].limits
    return low == 0 or (name in llh.pois and low < 0 < high)


def checked_level(cl: float) -> float:
    """Check a confidence level."""
    if not 0 < as_number(cl, "the confidence level") < 1:
        raise InputError(f"the confidence level must be between 0 and 1, such as 0.95, not {cl:g}")
    return float(cl)
