"""`export`, which joins the writers to the fits: it measures what another format does to the results."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from ._tables import Table
from .config.export import write_model
from .errors import InputError, held_back_warnings, listing, warn
from .inference.fit.result import fit
from .inference.minimise.profile import FitError
from .model.likelihood import Likelihood


class FitPair(NamedTuple):
    """A parameter of interest in two fits.

    Attributes
    ----------
    model, exported
        Its value and its interval's ends, in the fit of the model and in that of its export.
    """

    model: tuple[float, float, float]
    exported: tuple[float, float, float]

    @property
    def shift(self) -> float:
        """How far the value moves, in half widths of the model's interval."""
        return 2 * (self.exported[0] - self.model[0]) / (self.model[2] - self.model[1])

    @property
    def widening(self) -> float:
        """The width of the export's interval over that of the model's."""
        return (self.exported[2] - self.exported[1]) / (self.model[2] - self.model[1])


@dataclass(frozen=True, repr=False)
class Export:
    """What `export` wrote, and how that differs from the model.

    Attributes
    ----------
    files
        The workspace, or the card and its ROOT file. A card of counting channels has none.
    exact
        Whether the files, read back, have the model's free parameters and its changes in log L, to 1e-6.
    differences
        What differs, in words.
    renamed
        For regions, samples, parameters and groups, the new names by the old.
    effects
        For each parameter of interest, the fits of the model and of the files, if the two can differ.
    physics, command
        The options of ``multiSignalModel`` that a card needs, and the command with which Combine reads it.
    """

    files: tuple[Path, ...]
    exact: bool
    differences: tuple[str, ...]
    renamed: Mapping[str, Mapping[str, str]]
    effects: Mapping[str, FitPair]
    physics: tuple[str, ...]
    command: str | None

    def to_dict(self) -> dict[str, Any]:
        """Give all of it as plain values."""
        effects = {
            name: {
                key: dict(zip(("value", "low", "high"), x, strict=True))
                for key, x in effect._asdict().items()
            }
            for name, effect in self.effects.items()
        }
        return vars(self) | {"files": [*map(str, self.files)], "effects": effects}

    def __repr__(self) -> str:
        verdict = "the same likelihood" if self.exact else "another likelihood"
        lines = [f"Wrote {' and '.join(map(str, self.files))}, which read back as {verdict}."]
        lines += [f"- {line}" for line in self.changes]
        if self.effects:
            rows = [
                [name, *map(_result, effect), f"{effect.shift:+z.2f}σ", f"{effect.widening - 1:+z.1%}"]
                for name, effect in self.effects.items()
            ]
            lines += ["", str(Table(("parameter", "the model", "as exported", "shift", "width"), rows))]
        return "\n".join([*lines, *(["", f"For Combine: {self.command}"] if self.command else [])])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    @property
    def changes(self) -> list[str]:
        """The differences and the new names, each in one line."""
        renamed = (
            f"{what}s are renamed ({listing(f'{old!r:.60} to {new}' for old, new in pairs.items())})"
            for what, pairs in self.renamed.items()
        )
        return [" ".join(line.split()) for line in (*self.differences, *renamed)]


def export(
    likelihood: Likelihood, path: str | os.PathLike[str], *, overwrite: bool = False, compare: bool = True
) -> Export:
    r"""Write a model as a pyhf workspace, or as a Combine datacard with its histograms.

    The files are read back and held against the model. One warning says what differs, if anything does.

    Parameters
    ----------
    likelihood
        The model with its data. Its method decides whether the simulation's error is written.
    path
        A name ending in ``.json`` for a workspace, or in ``.txt`` for a card. The ROOT file goes beside that.
    overwrite
        Replace files that exist. A ROOT file is replaced only if an export wrote it.
    compare
        Where the two can differ, fit both to the data, to show the effect on the parameters of interest.

    Returns
    -------
    Export
        It prints what was written, what differs, and the effect.

    Raises
    ------
    InputError
        If the format cannot hold a part of the model, which it names. Nothing is written then.

    Examples
    --------
    >>> from pathlib import Path
    >>> import mcllh_root as mc
    >>> card = ["bin a", "observation 14", "bin a a", "process sig top", "process 0 1", "rate 5 9"]
    >>> _ = Path("card.txt").write_text("\n".join([*card, "lumi lnN 1.02 1.02"]))
    >>> mc.export(mc.load("card.txt"), "again.txt").exact
    True
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            f"export takes a Likelihood, such as mc.load gives, not a {type(likelihood).__name__}"
        )
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"export takes the path of a file, not a {type(path).__name__}")
    written = write_model(likelihood.core, Path(os.path.expanduser(path)), overwrite=overwrite)  # noqa: PTH111
    effects, differences = {}, written.differences
    if compare and differences:
        names = {x: written.renamed.get("parameter", {}).get(x, x) for x in likelihood.pois}
        try:
            effects = _effects(likelihood, written.likelihood, names)
        except (FitError, InputError) as error:
            differences += (f"the effect on the results is not known, since a fit failed: {error}",)
    result = Export(
        written.files, written.exact, differences, written.renamed, effects, written.physics, written.command
    )
    if changes := result.changes:
        changes += [
            f"{x} moves by {y.shift:+z.2f}σ, and its interval widens by {y.widening - 1:+z.1%}"
            for x, y in effects.items()
        ]
        warn(f"{written.files[0]} differs from the model: {'; '.join(changes)}")
    return result


def _effects(model: Likelihood, exported: Likelihood, names: Mapping[str, str]) -> dict[str, FitPair]:
    free = [name for name in names if model.core.free[model.core.index[name]]]
    if not free:
        return {}
    with held_back_warnings():
        ours, theirs = fit(model), fit(exported)
        return {
            x: FitPair(
                (ours.values[x], *ours.interval(x)), (theirs.values[names[x]], *theirs.interval(names[x]))
            )
            for x in free
        }


def _result(numbers: tuple[float, float, float]) -> str:
    value, low, high = numbers
    return f"{value:.4g} −{value - low:.3g} +{high - value:.3g}"
