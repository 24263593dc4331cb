"""Turn the text of an expression into steps, by precedence climbing."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

from ..errors import InputError, unknown_name
from . import vectors
from .operations import (
    CONSTANTS,
    DEFINITIONS,
    NUMPY_SYNONYMS,
    OBJECT_OPERATIONS,
    OPERATIONS,
    POSITIONS,
    SYNONYMS,
)
from .steps import COMPARISONS, PRECEDENCE, Builder, Steps
from .tokens import Token, number_value, syntax_error, tokenize

MAX_DEPTH = 150  # each level takes up to four of Python's thousand frames

_CHOICE, _NOT, _SIGN = 1, 4, 11  # their places in PRECEDENCE
_NUMPY = ("np", "numpy")
_MODULES = (*_NUMPY, "math")
_NAMESPACES = ("TMath", "std", "TVector2", "ROOT", "Math")
_METHODS = {
    synonym: f".{name}"
    for name, others in vectors.METHODS.items()
    for synonym in (name.lower(), *others.split())
}
_SUMS_AND_PRODUCTS = ("+", "-", "*", "/", "//", "%")
# The operands that an operator refuses without brackets, because ROOT, C and Python group them differently.
_AMBIGUOUS = {
    **dict.fromkeys(COMPARISONS, (*COMPARISONS, "&", "|", "~")),
    **dict.fromkeys(("<<", ">>"), _SUMS_AND_PRODUCTS),
    **dict.fromkeys(("*", "/", "//"), ("%",)),
    "^": ("^",),
}


class _Operand(NamedTuple):
    place: int
    operator: str = ""  # the outermost operator, unless it is in brackets


def parse_steps(text: str) -> Steps:
    """Parse `text`, or raise an `InputError` that says where and why not."""
    parser = _Grammar(text)
    if parser.next.kind == "end":
        raise InputError("an expression is empty")
    result = parser.expression().place
    if parser.next.kind != "end":
        raise parser.error(f"unexpected {parser.next.text!r}")
    return parser.builder.finish(result)


@cache
def template(text: str) -> Steps:
    """Parse one of the package's own formulas, once."""
    return parse_steps(text)


class _Grammar:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = tokenize(text)
        self.cursor = 0
        self.depth = 0
        self.builder = Builder()
        self.add = self.builder.add

    @property
    def next(self) -> Token:
        return self.tokens[self.cursor]

    def accept(self, *kinds: str) -> bool:
        """Move past the next tokens if they are of these kinds."""
        found = tuple(token.kind for token in self.tokens[self.cursor : self.cursor + len(kinds)]) == kinds
        self.cursor += found * len(kinds)
        return found

    def expect(self, kind: str, description: str = "") -> Token:
        token = self.next
        if not self.accept(kind):
            found = "the end" if token.kind == "end" else repr(token.text[:40])
            raise self.error(f"expected {description or repr(kind)}, found {found}")
        return token

    def error(self, problem: object, token: Token | None = None) -> InputError:
        return syntax_error(self.text, (token or self.next).column, str(problem))

    def expression(self, loosest: int = _CHOICE) -> _Operand:
        """Parse up to the first operator that binds less tightly than `loosest`."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self.error(f"it is nested too deeply; the limit is {MAX_DEPTH} levels")
        left = self.prefixed()
        while PRECEDENCE.get(self.next.kind, 0) >= loosest:
            token = self.expect(self.next.kind)
            operator = token.kind
            right = self.expression(_SIGN if operator == "^" else PRECEDENCE[operator] + 1)
            for inner in (left.operator, right.operator):
                if inner in _AMBIGUOUS.get(operator, ()):
                    raise self.error(_ask_for_brackets(inner, operator), token)
            left = _Operand(self.add(operator, left.place, right.place), operator)
        if loosest == _CHOICE and self.accept("?"):
            if_true = self.expression().place
            self.expect(":")
            left = _Operand(self.add("where", left.place, if_true, self.expression().place))
        elif loosest == _CHOICE and self.accept("if"):
            condition = self.expression(_CHOICE + 1).place
            self.expect("else")
            left = _Operand(self.add("where", condition, left.place, self.expression().place))
        self.depth -= 1
        return left

    def prefixed(self) -> _Operand:
        sign = self.next.kind
        if self.accept("not"):
            return _Operand(self.add("!", self.expression(_NOT).place))
        if sign not in ("+", "-", "!", "~"):
            return _Operand(self.suffixed())
        self.expect(sign)
        operand = self.expression(_SIGN)
        step = self.builder.steps[operand.place]
        if sign == "-" and step.operation == "constant" and type(step.value) in (int, float):
            # A negative integer stays an integer, so that comparisons with it are exact.
            value = -step.value if step.value <= 2**63 else -float(step.value)
            return _Operand(self.add("constant", value=value))
        operation = {"+": "double", "-": "negative"}.get(sign, sign)
        return _Operand(self.add(operation, operand.place), "~" if sign == "~" else operand.operator)

    def suffixed(self) -> int:
        """Parse a value with its indices, members and methods."""
        self.accept("@")  # ROOT's mark for a collection itself, as in @jets.size()
        token = self.next
        name, place = "", -1
        if token.kind == "word" and self.is_function():
            place = self.call()
        elif token.kind in ("word", "quoted"):
            name = self.expect(token.kind).text
        else:
            place = self.literal_or_brackets()
        # Indices wait until the name is complete, since jets[0].pt is jets.pt[0].
        indices: list[tuple[int, int]] = []
        dimension = 0
        while self.next.kind in ("[", ".", "@"):
            if self.accept("[", "]") or self.accept("[", ":", "]"):
                dimension += 1
            elif self.accept("["):
                self.accept(":", ",")  # NumPy's x[:, 0] is ROOT's x[0]
                indices.append((self.index("]"), dimension))
            else:
                self.accept("@")
                self.expect(".")
                member = self.expect("word", "a name")
                if not self.accept("("):
                    if not name:
                        raise self.error(f"only a branch has members such as {member.text!r}", member)
                    name += f".{member.text}"
                elif member.text in ("at", "At"):
                    indices.append((self.index(")"), dimension))
                else:
                    place = self.method(member, self.indexed(token, name, place, indices))
                    name, indices, dimension = "", [], 0
        return self.indexed(token, name, place, indices)

    def literal_or_brackets(self) -> int:
        token = self.next
        if self.accept("number"):
            return self.add("constant", value=number_value(token.text))
        if self.accept("text"):
            return self.add("constant", value=token.text)
        self.expect("(", "a value")
        place = self.expression().place
        self.expect(")")
        return place

    def index(self, closing: str) -> int:
        token = self.next
        place = self.expression().place
        operation, _, value = self.builder.steps[place]
        if operation == "constant" and not isinstance(value, str) and value < 0:
            raise self.error("an index cannot be negative; the last of x is x[Length$(x) - 1]", token)
        self.expect(closing)
        return place

    def indexed(self, token: Token, name: str, place: int, indices: list[tuple[int, int]]) -> int:
        if name:
            place = self.named(token, name)
        for index, dimension in indices:
            place = self.add("index", place, index, value=dimension)
        return place

    def named(self, token: Token, name: str) -> int:
        if token.kind == "quoted":
            return self.add("name", value=name)
        if name in CONSTANTS:
            return self.add("constant", value=CONSTANTS[name])
        if name in POSITIONS:
            return self.add("position", value=name)
        if "$" in name:
            known = (*POSITIONS, *(f"{function}(...)" for function in OBJECT_OPERATIONS))
            raise self.error(unknown_name("special name", name, known), token)
        return self.add("pi") if name == "pi" else self.add("name", value=name)

    def method(self, token: Token, target: int) -> int:
        known = {**_METHODS, "size": ".size"}
        if token.text.lower() not in known:
            raise self.error(unknown_name("method", token.text, [*vectors.METHODS, "size", "at"]), token)
        self.expect(")")
        return self.add(known[token.text.lower()], target)

    def is_function(self) -> bool:
        ahead = [token.kind for token in self.tokens[self.cursor + 1 : self.cursor + 4]]
        return ahead[0] in ("(", "::") or (self.next.text in _MODULES and ahead == [".", "word", "("])

    def call(self) -> int:
        first = token = self.expect("word")
        while (token.text in _NAMESPACES and self.accept("::")) or (
            token.text in _MODULES and self.accept(".")
        ):
            token = self.expect("word", "a function")
        self.expect("(")
        arguments: list[int] = []
        while not self.accept(")"):
            if arguments:
                self.expect(",", "',' or ')'")
            arguments.append(self.expression().place)
        name = token.text if token.text in OBJECT_OPERATIONS else token.text.lower()
        if (name, len(arguments)) in DEFINITIONS:
            definition = template(DEFINITIONS[name, len(arguments)])
            return self.builder.include(definition, dict(zip("xyzw", arguments, strict=False)))
        name = (NUMPY_SYNONYMS.get(name) if first.text in _NUMPY else None) or SYNONYMS.get(name, name)
        arities = [arity for defined, arity in DEFINITIONS if defined == name]
        if name in OPERATIONS or name in OBJECT_OPERATIONS:
            arities.append(OPERATIONS[name].arity if name in OPERATIONS else OBJECT_OPERATIONS[name])
        if len(arguments) not in arities:
            raise self.error(_wrong_call(token.text, name, arities, len(arguments)), token)
        return self.add(name, *arguments)


def _ask_for_brackets(inner: str, outer: str) -> str:
    if inner in COMPARISONS:
        return "comparisons do not chain; write (a < b) && (b < c), or add brackets"
    example = ", as in (a > 1) & (b < 2) or (flags & 4) == 4" if outer in COMPARISONS else ""
    return f"{inner!r} beside {outer!r} is not read alike by ROOT, C and Python; add brackets{example}"


def _wrong_call(written: str, name: str, arities: list[int], given: int) -> object:
    if not arities:
        known = [*filter(str.isidentifier, OPERATIONS), *SYNONYMS, *(defined for defined, _ in DEFINITIONS)]
        return unknown_name("function", written, [*known, *OBJECT_OPERATIONS])
    hint = f"; over the objects of an event, use {name.title()}$" if name in ("min", "max") else ""
    return f"{written} takes {' or '.join(map(str, sorted(arities)))} argument(s), not {given}{hint}"
