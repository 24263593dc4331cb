"""The parameters of some cards: their start values, ranges and constraints, and the formulas between them."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Collection, Iterable

from ...errors import InputError, named, unknown_name
from ...expressions import Expression, parse
from ...expressions.steps import Builder, quote_name
from ...model.description.keys import Keys
from ...model.description.parameters import as_positive
from .card import MASS, POI, Card, Constr, Formula, Free, Limits, Measured, Place, Row, define
from .physics import Physics

USUAL_MASS = 120.0
MOST_NESTED_FORMULAS = 30
# Each pair of a column's parameters needs a second derivative.
MOST_PARAMETERS, LONGEST_NORM = 40, 5000
_INTEGER_OPERATIONS: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda above, below: above / below if below else math.nan,
    "negative": operator.neg,
}
_UNIT_GAUSSIAN: Keys = {"start": 0.0, "limits": [None, None], "constraint": {"mean": 0.0, "sigma": 1.0}}
_UNIFORM: Keys = {"start": 0.0, "limits": [-1.0, 1.0], "constraint": None}


class Parameters:
    """All that some cards declare. `rows` are those that affect anything.

    Without `physics`, the parameter of interest is ``r``.

    Attributes
    ----------
    declared
        The keys of each parameter.
    constrained
        The names of those that have a row or a ``param`` line, and so stay even if no yield depends on them.
    penalties, arguments
        The keys of each penalty, and the names that any formula or penalty has.
    notes
        What to warn of.
    """

    def __init__(
        self, cards: list[Card], rows: list[Row], mass: float | None, physics: Physics | None
    ) -> None:
        self.declared: dict[str, Keys] = {} if physics else {POI: {"start": 1.0, "limits": [0.0, None]}}
        self.notes: list[str] = []
        self._mass = mass
        self._origins: dict[str, Row | Measured] = {}
        self._formulas: dict[str, Formula] = {}
        self._expanded: dict[str, Expression] = {}
        self._norms: dict[tuple[str, ...], Expression] = {}
        self._constants = dict(physics.numbers) if physics else {}
        self._of_model = {POI: "the signal strength"} if physics is None else {}
        for name, definition in physics.definitions.items() if physics else ():
            self._define(name, definition)
            self._of_model[name] = f"defined by the {definition.place}"
        _refuse_rates_with_shapes(rows)
        for row in rows:
            self._constrain(row, _of_row(row))
        for line in (line for card in cards for line in card.measured):
            below, above = line.sigma
            constraint = {"mean": line.mean, "sigma": below if below == above else [below, above]}
            keys = self._within(line.place, line.name, line.mean, line.limits)
            self._constrain(line, keys | {"constraint": constraint})
        self.constrained = list(self._origins)
        for name, definition in self._definitions(cards).items():
            self._define(name, definition)
        for name in (name for card in cards for name in card.frozen if name in self.declared):
            self.declared[name] = self.declared[name] | {"fixed": True}
        for name in self._formulas:
            self._expand(name, ())
        # As in combineCards.py, a line that several cards have counts once.
        lines = {(x.name, *x.formula[1:], x.width): x for card in cards for x in card.penalties}
        self.penalties = [self._penalty(line) for line in lines.values()]
        formulas = [*self._formulas.values(), *(line.formula for line in lines.values())]
        self.arguments = {name for formula in formulas for name in formula.arguments}

    def norm(self, factors: tuple[str, ...]) -> Expression:
        """Give the product of some parameters and formulas, in terms of parameters alone."""
        if factors not in self._norms:
            self._norms[factors] = self._written_out(parse(" * ".join(map(quote_name, factors)) or "1"), ())
        return self._norms[factors]

    def at_start(self, expression: Expression) -> float:
        """Evaluate an expression of parameters at their start values."""
        return float(expression.evaluate({name: self.declared[name]["start"] for name in expression.names}))

    def groups(self, cards: list[Card], used: Collection[str]) -> dict[str, list[str]]:
        """Join the cards' groups, and keep the members that are `used`."""
        known = set(self.declared).union(
            self._formulas,
            used,
            *(card.mentioned | card.flat | {x.name for x in card.penalties} for card in cards),
        )
        groups: dict[str, dict[str, Place]] = {}
        for group, members in (pair for card in cards for pair in card.groups.items()):
            for name, place in members.items():
                name = name if name in known or f"theta{name}" not in known else f"theta{name}"
                if name not in known:
                    raise place.error(
                        unknown_name("parameter", name, sorted(known), f"the card, for group {group!r}")
                    )
                if name in used:
                    groups.setdefault(group, {})[name] = place
        return {group: list(members) for group, members in groups.items()}

    def _penalty(self, line: Constr) -> Keys:
        formula = line.formula
        with named(f"{formula.place}: constr {line.name!r}"):
            for name, value in line.constants.items():
                if name in self.declared or name in self._formulas:
                    raise InputError(f"{name!r} is a parameter, and cannot be made a constant")
                if self._constants.setdefault(name, value) != value:
                    raise InputError(f"{name!r} is {value:g} here, but {self._constants[name]:g} above")
            known = [*self._of_model, *self._origins, *self._constants, MASS]
            for name in (name for name in formula.arguments if name not in known):
                if name in self.declared or name in self._formulas:
                    raise InputError(f"it cannot use the rateParam or extArg {name!r}; make that with a map")
                hint = "; parameters of interest come from --PO map=..." * (POI in self._of_model)
                raise InputError(f"{unknown_name('parameter', name, known)}{hint}")
            if isinstance(line.width, str) and line.width not in self._constants:
                raise InputError(f"no line above gives {line.width!r} a value, as in {line.width}[0.1]")
            width = as_positive(
                self._constants[line.width] if isinstance(line.width, str) else line.width, "its width"
            )
        return {"expression": self._evaluated(line.name, formula, ()).text, "width": width}

    def _constrain(self, line: Row | Measured, keys: Keys) -> None:
        if line.name in (self._of_model if isinstance(line, Row) else self._formulas):
            what = "a row" if isinstance(line, Row) else "a `param` line"
            raise line.place.error(
                f"{line.name} is {self._of_model[line.name]}, and cannot be the name of {what}"
            )
        first = self._origins.setdefault(line.name, line)
        if first is line:
            self.declared[line.name] = keys
        elif keys["constraint"] != self.declared[line.name]["constraint"] or _is_gamma(first) != _is_gamma(
            line
        ):
            raise line.place.error(
                f"{line.name!r} has another constraint in {first.place.seen_from(line.place)}"
            )
        elif isinstance(line, Measured) and line.limits is not None:
            if isinstance(first, Measured) and first.limits not in (None, line.limits):
                self._disagree(line.name, line.place, first.place)
            self.declared[line.name] = keys

    def _definitions(self, cards: list[Card]) -> dict[str, Free | Formula]:
        """Choose among the cards' definitions, and warn where they differ."""
        chosen: dict[str, Free | Formula] = {}
        given = [pair for card in cards for pair in card.definitions.items()]
        for name, definition in given:
            define(chosen, name, definition)
        for name, definition in given:
            if definition[1:4] != chosen[name][1:4]:
                self._disagree(name, chosen[name].place, definition.place)
        if isinstance(own := chosen.get(MASS), Free) and MASS not in self._of_model:
            del chosen[MASS]
            if own.start != self._mass or not own.constant:
                self.notes.append(f"{own.place} is passed over, as in Combine: {MASS} is set by --mass alone")
        return chosen

    def _disagree(self, name: str, counts: Place, other: Place) -> None:
        self.notes.append(f"{name!r} is defined as in {counts}, and not as in {other.seen_from(counts)}")

    def _define(self, name: str, definition: Free | Formula) -> None:
        first = self._origins.get(name)
        if isinstance(first, Row) or (isinstance(definition, Formula) and (first or name in self._of_model)):
            what = (
                f"the parameter of {first.place.seen_from(definition.place)}"
                if first
                else self._of_model[name]
            )
            raise definition.place.error(f"{name!r} is already {what}; give this one another name")
        if isinstance(definition, Formula):
            self._formulas[name] = definition
        elif name not in self.declared and name not in self._formulas:  # a `param` line or a map comes first
            keys = self._within(definition.place, name, definition.start, definition.limits)
            self.declared[name] = keys | {"fixed": True} if definition.constant else keys

    def _within(self, place: Place, name: str, start: float, limits: Limits) -> Keys:
        if limits is None:
            return {"start": start, "limits": [None, None]}
        low, high = limits
        inside = min(max(start, low), high)
        if inside != start:
            self.notes.append(f"{place}: {name!r} starts at {inside:g}, since {start:g} is outside its range")
        return {"start": inside, "limits": [low, high] if low < high else [None, None], "fixed": low == high}

    def _expand(self, name: str, callers: tuple[str, ...]) -> Expression:
        if name in self._expanded:
            return self._expanded[name]
        formula = self._formulas[name]
        if name in callers:
            raise formula.place.error(f"the formula of {name!r} depends on itself")
        if len(callers) > MOST_NESTED_FORMULAS:
            raise formula.place.error(f"formulas may be nested at most {MOST_NESTED_FORMULAS} deep")
        for argument in formula.arguments:
            if argument in self._formulas:
                self._expand(argument, (*callers, name))
            elif argument not in self.declared and argument not in self._constants and argument != MASS:
                known = [*self.declared, *self._formulas]
                raise formula.place.error(unknown_name("parameter", argument, known, "any line of the card"))
        self._expanded[name] = self._evaluated(name, formula, callers)
        return self._expanded[name]

    def _evaluated(self, name: str, formula: Formula, callers: tuple[str, ...]) -> Expression:
        with named(f"{formula.place}: the formula of {name!r}"):
            if len(formula.text) > LONGEST_NORM:
                raise InputError(f"it may have at most {LONGEST_NORM:,} characters")
            expression = self._written_out(_parse_formula(formula), callers)
            if not math.isfinite(value := self.at_start(expression)):
                raise InputError(f"it is {value} at the start values")
            if _divides_integers(formula):
                self.notes.append(
                    f"{formula.place}: Combine would give another model, since it rounds down a ratio of "
                    f"whole numbers in the formula of {name!r}; write 1./2 for 1/2"
                )
        return expression

    def _written_out(self, expression: Expression, callers: tuple[str, ...]) -> Expression:
        builder, places = Builder(), {}
        for name in expression.names:
            if name in self._formulas:
                places[name] = builder.include(self._expand(name, callers).steps)
            elif name in self.declared:
                places[name] = builder.add("name", value=name)
            elif name in self._constants:
                places[name] = builder.add("constant", value=self._constants[name])
            else:
                places[name] = builder.add("constant", value=USUAL_MASS if self._mass is None else self._mass)
                if self._mass is None:
                    self.notes.append(f"{MASS} is taken as {USUAL_MASS:g}, as in Combine; set it with --mass")
        whole = Expression(builder.finish(builder.include(expression.steps, places)))
        if len(whole.names) > MOST_PARAMETERS or len(whole.text) > LONGEST_NORM:
            raise InputError(
                f"written out, it may have at most {MOST_PARAMETERS} parameters "
                f"and {LONGEST_NORM:,} characters"
            )
        return parse(whole.text)


def _parse_formula(formula: Formula) -> Expression:
    def argument(match: re.Match[str]) -> str:
        if (i := int(match[1] or match[2])) >= len(formula.arguments):
            raise InputError(f"it uses {match[0]}, but its last argument is @{len(formula.arguments) - 1}")
        return f"({quote_name(formula.arguments[i])})"

    expression = parse(re.sub(r"@([0-9]{1,9})|\bx\[([0-9]{1,9})\]", argument, formula.text))
    for name in (name for name in expression.names if name not in formula.arguments):
        raise unknown_name("argument", name, formula.arguments)
    return expression


def _divides_integers(formula: Formula) -> bool:
    """Tell whether C++, as which ROOT compiles a formula, would lose a remainder in it."""
    marked = re.sub(r"(?<![\w.@\[])(?<![0-9.][eE][+-])[0-9]+(?![\w.])", r"`\g<0>`", formula.text)
    names = (*formula.arguments, *re.findall(r"`([0-9]+)`", marked))
    whole: list[float | None] = []
    for operation, arguments, value in _parse_formula(Formula(formula.place, marked, names)).steps:
        operands = [whole[i] for i in arguments]
        if operation == "name":
            whole.append(float(value) if value.isdigit() else None)
        elif operation in _INTEGER_OPERATIONS and None not in operands:
            whole.append(result := _INTEGER_OPERATIONS[operation](*operands))
            if result % 1:
                return True
        else:
            whole.append(None)
    return False


def _is_gamma(line: Row | Measured) -> bool:
    return isinstance(line, Row) and line.kind == "gmN"


def _of_row(row: Row) -> Keys:
    if row.kind == "gmN":
        return {
            "start": row.count + 1,
            "limits": [0.0, None],
            "constraint": {"count": row.count, "scale": 1.0},
        }
    if row.kind != "gmM":
        return _UNIFORM if row.kind.endswith("U") else _UNIT_GAUSSIAN
    width, *others = set(row.entries.values())
    assert isinstance(width, float)
    if others or not 1e-7 <= width <= 1:
        raise row.place.error(f"the entries of gmM {row.name!r} must all be the same, between 1e-7 and 1")
    return {"start": 1.0, "limits": [0.0, None], "constraint": {"count": width**-2 - 1, "scale": width**-2}}


def _refuse_rates_with_shapes(rows: Iterable[Row]) -> None:
    """Refuse what Combine refuses in one card. Between cards, it joins the two as ``shape?``."""
    first: dict[tuple[object, str], Row] = {}
    for row in (row for row in rows if row.kind in ("lnN", "shape", "shapeN")):
        other = first.setdefault((row.place.file, row.name), row)
        if (other.kind == "lnN") != (row.kind == "lnN"):
            raise row.place.error(
                f"{row.name!r} is {row.kind} here and {other.kind} in line {other.place.line}; "
                "one row of type shape? can have both"
            )
