"""A model as the lines of a Combine datacard, and the histograms that go with them."""

from __future__ import annotations

import math
import re
import shlex
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from ..._arrays import Floats
from ..._version import __version__
from ...errors import InputError
from ...expressions import Expression, parse
from ...model.core import Core
from ...model.description.constraints import AnyConstraint, Constraint, PoissonConstraint, widths
from ..datacards.card import DATA, MASS, POI, AutoStats
from ..datacards.physics import MODEL, OWN_OPTION, UNSCALED, maps_taken
from .formulas import formula
from .names import Names, word
from .parts import Changes, WrittenRegion, WrittenSample, channels_of, finite_limits, plain_name
from .templates import MARK, Histogram, WrittenShape, edges_of, is_raw, variations

_THRESHOLD = 10.0
_RULE = "-" * 40


@dataclass
class _Column:
    """A sample, with the `factors` that no map, ``gmN`` or ``gmM`` has taken yet."""

    channel: str
    process: str
    sample: WrittenSample
    variations: dict[str, WrittenShape]
    factors: list[Expression]
    rate: float = 0.0

    def take(self, name: str) -> bool:
        """Take a parameter out of the factors, if it is one of them."""
        found = [x for x in self.factors if plain_name(x) == name]
        if found:
            self.factors.remove(found[0])
        return bool(found)


class Datacard:
    """The card of a model, whose histograms go into the file `root`. It notes its `changes`.

    Attributes
    ----------
    physics
        The options of ``multiSignalModel`` that it needs.
    folders
        The edges and the histograms of each channel that has any.
    """

    def __init__(self, core: Core, root: str, changes: Changes) -> None:
        self.physics: list[str] = []
        self.folders: dict[str, tuple[Floats, dict[str, Histogram]]] = {}
        self._core, self._root, self._changes = core, root, changes
        self._record = next((x for x in core.description.provenance.inputs if "autoMCStats" in x), {})
        channels = channels_of(core, changes)
        self._regions = Names((x.region.name for x in channels), partial(word, prefix="ch"), [MARK])
        self._samples = Names((sample.name for x in channels for sample in x.samples), _process, [DATA])
        self._channels = {self._regions[x.region.name]: x for x in channels}
        self._settings = {name: self._auto_stats(x) for name, x in self._channels.items()}
        self._columns = [column for name in self._channels for column in self._columns_of(name)]
        self._rows: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
        self._lines: list[str] = []
        self._in_rows = dict.fromkeys(
            name for x in self._columns for name in (*x.sample.rates, *x.variations)
        )

        self._signals, is_usual = self._find_signals()
        of_bins = {name for channel in channels for name in channel.region.defaults}
        named = [x for x in core.parameters if x not in of_bins and not (is_usual and x in core.pois)]
        reserved = {POI, MASS}.difference(() if is_usual else (POI, *core.pois))
        self._names = Names(named, partial(word, prefix="theta"), reserved)
        self._names.update(dict.fromkeys(core.pois * is_usual, POI))
        self._add_signal_strengths(is_usual)
        self._add_systematics()
        self._add_histograms(self._add_gammas())
        self._add_parameters()
        changes.renamed["region"], changes.renamed["sample"] = self._regions.changed, self._samples.changed
        changes.renamed["parameter"] |= self._names.changed

    def command(self, card: str) -> str:
        """Give the command with which Combine reads the card."""
        words = ["text2workspace.py", card, *(["-P", MODEL] if self.physics else [])]
        words += [x for option in self.physics for x in ("--PO", option)]
        with_background = {x.channel for x in self._columns if x.sample.name not in self._signals}
        words += ["--X-allow-no-background"] * (len(with_background) < len(self._channels))
        words += ["--X-allow-no-signal"] * (not self._signals)
        return shlex.join(words)

    def text(self) -> str:
        """Give the whole card."""
        columns, signals, backgrounds = self._columns, count(0, -1), count(1)
        indices = {
            name: next(signals if name in self._signals else backgrounds)
            for name in dict.fromkeys(x.sample.name for x in columns)
        }
        table = [
            ["bin", "", *(x.channel for x in columns)],
            ["process", "", *(x.process for x in columns)],
            ["process", "", *(str(indices[x.sample.name]) for x in columns)],
            ["rate", "", *(_number(x.rate) for x in columns)],
            *(
                [*row, *(entries.get(i, "-") for i in range(len(columns)))]
                for row, entries in self._rows.items()
            ),
        ]
        aligned = _aligned(table)
        observed = [_number(x.counts.sum()) for x in self._channels.values()]
        lines = [f"# Written by mcllh-root {__version__}"]
        lines += ["# The observations are Asimov data."] * (self._core.description.asimov is not None)
        if self.physics:
            lines.append(f"# Combine needs -P {MODEL} and these options. mcllh finds them here.")
            lines += [OWN_OPTION + option for option in self.physics]
        lines += [f"imax {len(observed)}", f"jmax {len(indices) - 1}", "kmax *", _RULE, *self._shapes_lines()]
        lines += [*_aligned([["bin", *self._channels], ["observation", *observed]]), _RULE]
        return "\n".join([*lines, *aligned[:4], _RULE, *aligned[4:], *self._lines, ""])

    def _shapes_lines(self) -> Iterator[str]:
        if self.folders:
            yield f"shapes * * {self._root} $CHANNEL/$PROCESS $CHANNEL/$PROCESS{self._joint}$SYSTEMATIC"
        if self.folders or self._core.description.penalties:  # without such a line Combine ignores `constr`
            yield from (f"shapes * {name} FAKE" for name in self._channels if name not in self.folders)
            yield _RULE

    def _auto_stats(self, channel: WrittenRegion) -> AutoStats | None:
        """Choose a channel's ``autoMCStats``. Even with no parameters, the line changes how it is morphed."""
        region, method = channel.region, channel.region.description.method
        for entry in (entry for entry, _ in region.per_bin if not entry.simulation):
            raise InputError(
                f"it has no factors for each bin, such as {entry.name!r}{region.description.place}; "
                "a workspace has"
            )
        own, raw = self._record.get("autoMCStats", {}).get(region.name), is_raw(channel)
        if own and method.has_bin_parameters and not channel.is_held:
            name = self._regions[region.name]
            for _, names in region.per_bin:
                for i, old in enumerate(names[j] for j in channel.bins):
                    if old and (
                        found := re.fullmatch(rf"prop_bin{re.escape(region.name)}_bin\d+(?:_(.*))?", old)
                    ):
                        process = f"_{self._samples.get(found[1])}" if found[1] else ""
                        if (new := f"prop_bin{name}_bin{i}{process}") != old:
                            self._changes.renamed["parameter"][old] = new
            return AutoStats(own[0], own[1], raw)
        if channel.simulated:
            was = "staterror and shapesys" if method.has_bin_parameters else method.name
            self._changes.forms[f"the simulation's error: autoMCStats takes the place of {was}"].append(
                region.name
            )
            return AutoStats(_THRESHOLD, True, raw)
        is_absolute = any(x.morphing and not x.morphing.normalise for x in channel.samples)
        return AutoStats(-1.0, False, raw) if own or is_absolute else None

    def _columns_of(self, name: str) -> Iterator[_Column]:
        channel, settings = self._channels[name], self._settings[name]
        is_counting = len(channel.bins) == 1 and not any(x.shapes or x.sumw2.any() for x in channel.samples)
        if not is_counting:
            self.folders[name] = edges_of(channel), {DATA: Histogram(channel.counts, None)}
        is_new = bool(
            settings
            and settings.threshold >= 0
            and channel.region.name not in self._record.get("autoMCStats", ())
        )
        for sample in channel.samples:
            label = f"{channel.region.name}/{sample.name}"
            if sample.yields.sum() <= 0 or sample.constant == 0:
                is_lost = sample.constant and (
                    sample.sumw2.any() or any(x.any() for s in sample.shapes for x in s.yields)
                )
                changes = self._changes.forms if is_lost else self._changes.notes
                changes["a card has no column whose sum is 0 or less"].append(label)
                continue
            if is_new and sample.name not in channel.simulated:
                sample = sample._replace(sumw2=np.zeros(len(sample.sumw2)))
            if sample.constant < 0 and not (is_counting and sample.constant * sample.yields[0] != -1):
                if not sample.factors:
                    raise InputError(f"its histograms cannot be subtracted, as {label} is")
                product = " * ".join(f"({x.text})" for x in sample.factors)
                sample = sample._replace(constant=-sample.constant, factors=(parse(f"-({product})"),))
            self._changes.forms["interpolation: rates follow Combine's blend between ±1"] += sample.polynomial
            if sample.yields.min() <= 0 and not (sample.morphing and sample.morphing.floor):
                self._changes.forms["Combine raises an empty bin to 1e-9"].append(sample.name)
            varied = variations(sample, bool(settings and settings.raw_shapes), self._changes)
            yield _Column(name, self._samples[sample.name], sample, varied, list(sample.factors))

    def _find_signals(self) -> tuple[set[str], bool]:
        """Give the signals, and whether Combine's ``r`` on each is the model's one parameter of interest."""
        core, pois = self._core, self._core.pois
        for poi in pois:
            if (
                poi in self._in_rows
                or poi not in self._scalars()
                or isinstance(core.parameters[poi].constraint, PoissonConstraint)
            ):
                raise InputError(
                    f"its parameters of interest are factors, which {poi!r} is not; name another"
                )
        present = {x.sample.name for x in self._columns}
        scaled = present - {
            x.sample.name for x in self._columns if not pois or pois[0] not in map(plain_name, x.factors)
        }
        moved = {x.sample.name for x in self._columns for each in x.factors if set(each.names) & set(pois)}
        signals = present.intersection(self._record.get("signals", ()))
        if not pois:
            return set(), True
        is_usual = len(pois) == 1 and bool(scaled) and signals <= scaled and not maps_taken(core.description)
        if is_usual and core.low[core.index[pois[0]]] >= 0:
            return signals or scaled, True
        return signals or moved, False

    def _scalars(self) -> set[str]:
        return set(self._core.parameters).difference(*(x.defaults for x in self._core.regions))

    def _add_signal_strengths(self, is_usual: bool) -> None:
        core, targets = self._core, defaultdict[str, list[_Column]](list)
        for column in self._columns:
            is_signal = column.sample.name in self._signals
            poi = next((x for x in core.pois if (is_signal or not is_usual) and column.take(x)), None)
            if poi or is_signal:
                targets[poi or ""].append(column)
        for poi in () if is_usual else (*core.pois, *[""] * ("" in targets)):
            own = targets[poi]
            partly = {x.process for x in self._columns if not any(x is y for y in own)}
            patterns = (
                (re.escape(x.channel) if x.process in partly else ".*") + f"/{re.escape(x.process)}$"
                for x in own
            )
            target = UNSCALED
            if poi:
                numbers = [core.parameters[poi].start, *self._range(poi)]
                target = f"{self._names[poi]}[{','.join(map(_number, numbers))}]"
            self.physics.append(f"map={','.join(dict.fromkeys(patterns)) or 'nowhere$'}:{target}")

    def _add_systematics(self) -> None:
        for name in (name for name in self._core.parameters if name in self._in_rows):
            parameter = self._core.parameters[name]
            is_flat = parameter.constraint is None and parameter.limits == (-1, 1)
            if not (is_flat or parameter.constraint == Constraint(0.0, 1.0) or parameter.fixed):
                raise InputError(
                    "it gives a rate or a shape the constraint 0 ± 1, or none within ±1, but that of "
                    f"{name!r} is {parameter.constraint}"
                )
            rates, shapes = {}, defaultdict[str, dict[int, str]](dict)
            for i, column in enumerate(self._columns):
                if name in column.variations:
                    is_log = bool(column.sample.morphing and column.sample.morphing.log)
                    if is_log and is_flat:
                        raise InputError(f"it has no logarithmic shape without a constraint, as {name!r} is")
                    kind = "shapeU" if is_flat else "shapeN" if is_log else "shape"
                    shapes[kind][i] = _number(column.variations[name].entry)
                elif name in column.sample.rates:
                    down, up = column.sample.rates[name]
                    rates[i] = _number(up) if down == 1 / up != 1 else f"{_number(down)}/{_number(up)}"
            if rates and shapes and not is_flat:  # lnN and shape cannot share a name
                kind = next(iter(shapes))
                shapes[f"{kind}?"] = shapes.pop(kind) | rates
            elif rates:
                shapes["lnU" if is_flat else "lnN"] = rates
            self._rows.update({(self._names[name], kind): entries for kind, entries in shapes.items()})

    def _add_gammas(self) -> dict[int, float]:
        """Add the rows of Poisson constraints, and give the count of each column that has a ``gmN``."""
        counts: dict[int, float] = {}
        for name in dict.fromkeys(name for x in self._columns for each in x.factors for name in each.names):
            if name in self._in_rows or not isinstance(
                constraint := self._constraint(name), PoissonConstraint
            ):
                continue
            numbers = [i for i, column in enumerate(self._columns) if column.take(name)]
            if (
                numbers
                and constraint.scale == 1
                and constraint.count.is_integer()
                and counts.keys().isdisjoint(numbers)
            ):
                counts |= dict.fromkeys(numbers, constraint.count)
                samples = {i: self._columns[i].sample for i in numbers}
                entries = {i: _number(x.constant * x.yields.sum()) for i, x in samples.items()}
                self._rows[self._names[name], f"gmN {constraint.count:.0f}"] = entries
            elif numbers and math.isclose(constraint.count + 1, constraint.scale, rel_tol=1e-12):
                self._rows[self._names[name], "gmM"] = dict.fromkeys(numbers, _number(constraint.scale**-0.5))
            else:
                raise InputError(
                    "its Poisson constraints are gmN, with a whole count, and gmM, each as a plain factor, "
                    f"but {name!r} has the count {constraint.count:g} and the scale {constraint.scale:g}"
                )
            self._in_rows[name] = None
        return counts

    def _add_histograms(self, counts: dict[int, float]) -> None:
        pairs = [
            (x.channel, x.process, self._names[name])
            for x in self._columns
            for name in (*x.variations, *x.sample.rates)
        ]
        own = [(x.channel, x.process) for x in self._columns]
        for length in count(1):  # a/b_c and a_b/c would name the same histogram
            self._joint = "_" * length
            keys = [
                (channel, f"{x}{self._joint}{name}{side}")
                for channel, x, name in set(pairs)
                for side in ("Up", "Down")
            ]
            if len({*keys, *own}) == len(keys) + len(own):
                break
            if length > 3:
                raise InputError("the names of its samples and systematics give two histograms one name")
        for i, column in enumerate(self._columns):
            sample, events = column.sample, counts.get(i, 1.0)
            scale = sample.constant * (events or 1.0)
            if events == 0 and self._settings[column.channel] is None:
                scale = 1e-3 / sample.yields.sum()  # the rate must be 0, and the integral near it
            nominal = Histogram(sample.yields, sample.sumw2).scaled(scale)
            is_counting = column.channel not in self.folders
            column.rate = (
                0.0
                if events == 0 and (is_counting or self._settings[column.channel] is None)
                else float(nominal.values.sum())
            )
            if not is_counting:
                histograms = self.folders[column.channel][1]
                histograms[column.process] = nominal
                for name, (_, down, up) in column.variations.items():
                    stem = f"{column.process}{self._joint}{self._names[name]}"
                    histograms[f"{stem}Down"], histograms[f"{stem}Up"] = down.scaled(scale), up.scaled(scale)

    def _add_parameters(self) -> None:
        """Add the lines below the table."""
        core, names, lines = self._core, self._names, self._lines
        formulas: dict[Expression, str] = {}
        used = dict.fromkeys((*self._in_rows, *core.pois))
        for column in self._columns:
            for factor in column.factors:
                place = f"rateParam {column.channel} {column.process}"
                if (name := plain_name(factor)) and name not in self._in_rows:
                    lines.append(f"{names[name]} {place} {self._definition(name)}")
                    used[name] = None
                else:
                    formulas[factor] = formulas.get(factor) or names.fresh(f"formula_{len(formulas) + 1}")
                    lines.append(f"{formulas[factor]} {place} {self._with_arguments(factor)}")
        for name in (name for factor in formulas for name in factor.names if name not in used):
            lines.append(f"{names[name]} extArg {self._definition(name)}")
            used[name] = None
        measured = set()
        for name in (name for name in names if name not in self._in_rows):
            if (constraint := self._constraint(name)) and not isinstance(constraint, PoissonConstraint):
                below, above = map(_number, widths(constraint))
                sigma = below if below == above else f"-{below}/+{above}"
                lines.append(f"{names[name]} param {self._definition(name, constraint.mean, sigma)}")
                measured.add(name)
        for i, (text, width) in enumerate(core.description.penalties, 1):
            for name in parse(text).names:
                if not (name in self._in_rows or name in core.pois or name in measured):
                    raise InputError(
                        f"its penalties take only parameters of interest and constrained ones, and {name!r} "
                        "is neither; add it to `poi`"
                    )
            lines.append(
                f"{names.fresh(f'penalty_{i}')} constr {self._with_arguments(parse(text))} {_number(width)}"
            )
        written = [name for name in names if name in used or name in measured]
        for name in (name for name in written if core.parameters[name].fixed):
            lines += [f"{names[name]} flatParam"] * (name in core.pois)
            lines.append(f"nuisance edit freeze {re.escape(names[name])}")
        groups = Names(core.groups, word)
        self._changes.renamed["group"] = groups.changed
        for group, members in core.groups.items():
            if kept := [names[name] for name in members if name in used or name in measured]:
                lines.append(f"{groups[group]} group = {' '.join(kept)}")
        for name, settings in self._settings.items():
            if settings and name in self.folders:
                threshold, include_signal, raw = settings
                lines.append(f"{name} autoMCStats {_number(threshold)} {include_signal:d} {1 + raw}")

    def _constraint(self, name: str) -> AnyConstraint | None:
        """Give a factor's constraint, unless it is fixed elsewhere than where that would start it."""
        parameter = self._core.parameters[name]
        if (constraint := parameter.constraint) is None or not parameter.fixed:
            return constraint
        start = (
            (constraint.count + 1) / constraint.scale
            if isinstance(constraint, PoissonConstraint)
            else constraint.mean
        )
        return constraint if math.isclose(start, parameter.start, rel_tol=1e-12) else None

    def _range(self, name: str) -> list[float]:
        i = self._core.index[name]
        return (
            [] if np.isinf([self._core.low[i], self._core.high[i]]).all() else finite_limits(self._core, name)
        )

    def _definition(self, name: str, value: float | None = None, sigma: str = "") -> str:
        limits = ",".join(map(_number, self._range(name)))
        start = _number(self._core.parameters[name].start if value is None else value)
        return " ".join(filter(None, [start, sigma, limits and f"[{limits}]"]))

    def _with_arguments(self, expression: Expression) -> str:
        return f"{formula(expression)} {','.join(self._names[name] for name in expression.names)}"


def _process(name: str) -> str:
    """Spell a process, which may start with a digit if it cannot be taken for an index."""
    return word(f"_{name}")[1:] if re.match(r"[0-9]+[A-Za-z_]", name) else word(name)


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
