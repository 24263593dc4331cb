"""Write a model's files, once reading them back has shown how they differ from it."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._files import draft_beside, replacing
from ...errors import InputError, held_back_warnings, listing, named
from ...io.bulk import open_histograms
from ...model.core import Core
from ...model.likelihood import Likelihood, likelihood_of
from ..api import load
from .datacard import Datacard
from .names import word
from .parts import Changes
from .templates import MARK, write_histograms
from .workspace import workspace_of

_KINDS = {".json": "a workspace", ".txt": "a datacard"}
_SAME_LOGL = 1e-6
_STEPS = (0.2, 0.5, 1.0)


class Written(NamedTuple):
    """The `files` of a model, and the `likelihood` that they give. `mcllh_root.export` describes the rest."""

    files: tuple[Path, ...]
    likelihood: Likelihood
    exact: bool
    differences: tuple[str, ...]
    renamed: dict[str, dict[str, str]]
    physics: tuple[str, ...]
    command: str | None


def write_model(core: Core, path: Path, *, overwrite: bool) -> Written:
    """Write a workspace or a datacard, as the suffix says. If anything is refused, nothing is written."""
    if (kind := _KINDS.get(path.suffix.lower())) is None:
        raise InputError(f"{path} must end in .json, for a workspace, or in .txt, for a datacard")
    _check_free(path, overwrite)
    changes, card, root = Changes(), None, path.with_name(word(f"_{path.stem}")[1:] + ".root")
    with tempfile.TemporaryDirectory() as folder:
        drafts = {path: Path(folder, f"model{path.suffix}")}
        with named(f"the model cannot be written as {kind}"):
            if kind == _KINDS[".json"]:
                text = json.dumps(workspace_of(core, changes), indent=1, allow_nan=False) + "\n"
            else:
                text = (card := Datacard(core, root.name, changes)).text()
        drafts[path].write_text(text, "ascii")
        if card and card.folders:
            _check_free(root, overwrite)
            _check_root(root, changes)
            drafts[root] = Path(folder, root.name)
            write_histograms(drafts[root], card.folders)
        with named(f"the model cannot be written as {kind}"), held_back_warnings():
            # With a label, histograms are sought beside the card first.
            back = load(f".={drafts[path]}" if card else drafts[path])
            renamed = changes.renamed["parameter"]
            taken = set(renamed.values())  # as the name of a masked bin's parameter may be
            names = {x: renamed.get(x, "" if x in taken else x) for x in core.parameters}
            exact = _compare(core, back.core, names, changes) and _has_same_changes(core, back, names)
        with ExitStack() as stack:
            for target, draft in drafts.items():
                shutil.copyfile(draft, stack.enter_context(replacing(target)))
    forms = [] if exact else list(_lines(changes.forms)) or ["its log L differs, for no cause that is known"]
    return Written(
        tuple(drafts),
        back,
        exact,
        (*forms, *_lines(changes.notes)),
        {what: pairs for what, pairs in changes.renamed.items() if pairs},
        tuple(card.physics if card else ()),
        card.command(str(path)) if card else None,
    )


def _check_free(path: Path, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; to replace it, give --overwrite or overwrite=True")
    if os.path.isdir(path):  # noqa: PTH112 (never raises)
        raise InputError(f"cannot write {path}: it is a folder")
    with draft_beside(path):
        pass


def _check_root(root: Path, changes: Changes) -> None:
    """Nobody typed this name, which an ntuple may have."""
    if root.exists():
        try:
            with open_histograms(str(root), first_listed=True) as file:
                is_ours = MARK in file
        except InputError:
            is_ours = False
        if not is_ours:
            raise InputError(f"{root} exists and is from no export; remove it, or give the card another name")
    if Path(root.name).is_file() and Path(root.name).resolve() != root.resolve():
        note = "the working directory has a file that would be read in place of the card's own"
        changes.notes[note].append(root.name)


def _compare(ours: Core, theirs: Core, names: Mapping[str, str], changes: Changes) -> bool:
    """Note how the parameters differ, and tell whether fits move the same ones."""
    simulation, is_same = set(ours.simulation_parameters), True
    idle = set(ours.unconstrained).difference(ours.penalised)
    for name, own in ours.parameters.items():
        if (other := theirs.parameters.get(names[name])) is None:
            if name in idle:
                changes.notes["parameters that act on nothing are left out"].append(name)
            elif name not in simulation:
                changes.notes["parameters whose samples are left out go with them"].append(name)
            is_same &= own.fixed or name in idle or name not in simulation
            continue
        i, j = ours.index[name], theirs.index[names[name]]
        has_moved = not np.isclose(own.start, other.start, rtol=1e-12, atol=0)
        if own.fixed and (has_moved or not other.fixed) and name not in idle:
            if name not in simulation:
                raise InputError(f"it cannot fix {name!r} at {own.start:g}; free it, and fix it when you fit")
            changes.forms["single bins' parameters cannot be fixed"].append(name)
            is_same = False
        elif has_moved:
            changes.notes["start values differ"].append(f"{name} at {other.start:g}")
        if not own.fixed and (ours.low[i], ours.high[i]) != (theirs.low[j], theirs.high[j]):
            changes.notes["limits differ"].append(f"{name} in [{theirs.low[j]:g}, {theirs.high[j]:g}]")
    known = set(names.values())
    return is_same and all(
        name in known for name, free in zip(theirs.parameters, theirs.free, strict=True) if free
    )


def _has_same_changes(ours: Core, back: Likelihood, names: Mapping[str, str]) -> bool:
    """Compare the changes in log L between some points, at which all shared parameters have moved."""
    theirs, generator = back.core, np.random.default_rng(0)
    shared = [name for name in ours.parameters if names[name] in theirs.index]
    i, j = [ours.index[x] for x in shared], [theirs.index[names[x]] for x in shared]
    parameters = [ours.parameters[name] for name in shared]
    widths = ours.free[i] * [
        x.constraint.sigma if x.constraint else 0.3 * max(abs(x.start), 1) for x in parameters
    ]
    low, high = np.maximum(ours.low[i], theirs.low[j]), np.minimum(ours.high[i], theirs.high[j])
    start, own, pairs = np.clip(ours.start[i], low, high), likelihood_of(ours), []
    for step in (0.0, *_STEPS, *_STEPS):
        moved = start + step * widths * generator.normal(size=len(shared))
        x = np.clip(moved, start + 0.9 * (low - start), start + 0.9 * (high - start)).tolist()
        values = dict(zip(shared, x, strict=True))
        pairs.append((own.logl(**values), back.logl(**{names[name]: x for name, x in values.items()})))
    logls = np.array(pairs)
    finite = logls[np.isfinite(logls).any(axis=1)]
    if not len(finite) or not np.isfinite(finite).all():
        return False
    return bool(np.ptp(finite[:, 0] - finite[:, 1]) <= _SAME_LOGL + 1e-13 * np.abs(finite).max())


def _lines(found: Mapping[str, list[str]]) -> Iterator[str]:
    return (f"{text} ({listing(dict.fromkeys(names), 4)})" for text, names in found.items() if names)
