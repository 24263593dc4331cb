"""The keys of the analysis file. This one definition validates a file and gives the JSON Schema."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    WrapValidator,
    model_validator,
)
from pydantic.json_schema import GenerateJsonSchema

from ...errors import unknown_name
from ...expressions import parse
from ...model.description.variations import read_knot
from .._keys import Fault
from .shorthand import substituted


def _parses(text: str, info: ValidationInfo) -> str:
    return parse(substituted(text, info.context or {})).text


def _parses_unless_blank(text: str, info: ValidationInfo) -> str | None:
    return _parses(text, info) if text.strip() else None


def _not_nan(number: float) -> float:
    if math.isnan(number):
        raise ValueError("must be a number, not NaN")
    return number


def _whole(number: object) -> object:
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _in_parts(given: Any, validate: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    if not isinstance(given, dict) or len(given) <= _PART:
        return validate(given)
    pairs = list(given.items())
    parts = (validate(dict(pairs[i : i + _PART])) for i in range(0, len(pairs), _PART))
    return {key: value for part in parts for key, value in part.items()}


_PART = 100
Item = TypeVar("Item")
# Lists and mappings stop at or near their first fault: each costs a kilobyte, and a file may have a million.
Many = Annotated[list[Item], Field(fail_fast=True)]
Some = Annotated[list[Item], Field(fail_fast=True, min_length=1)]
Pair = Annotated[list[Item], Field(fail_fast=True, min_length=2, max_length=2)]
Text = Annotated[str, Field(min_length=1)]
ByName = Annotated[dict[Text, Item], WrapValidator(_in_parts)]
SomeByName = Annotated[dict[Text, Item], Field(min_length=1), WrapValidator(_in_parts)]

Number = Annotated[float, Field(allow_inf_nan=False)]
NotNegative = Annotated[float, Field(allow_inf_nan=False, ge=0)]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0)]
# JSON has no infinity, so it may be spelt out.
Bound = (
    Annotated[float, AfterValidator(_not_nan)]
    | Annotated[Literal["inf", "+inf", "-inf"], AfterValidator(float)]
)
Expression = Annotated[str, AfterValidator(_parses)]
Formula = Annotated[str, AfterValidator(_parses_unless_blank)] | Number | None
Selection = Formula | Annotated[bool, AfterValidator(float)]
Variable = Expression | Some[Expression] | None
Name = str | Annotated[int, AfterValidator(str)]
Names = Some[Name] | None
Source = Text | Some[Text | Pair[Text]]
Yields = Some[Some[Number]]
Truth = bool | Literal[0, 1]


class _Keys(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict) and cls.model_config["extra"] == "forbid":
            known = _keys_of(cls)
            for key, value in given.items():
                if key not in known:
                    hint = " (inside {...}, text with a comma needs quotes)" * (value is None and ")" in key)
                    raise Fault(f"{unknown_name('key', key[:80], known)}{hint}", (key,))
        elif isinstance(given, dict) and len(given) > _PART:
            raise ValueError(f"a method has far fewer options than {len(given) - 1:,}")
        return given

    def given(self) -> dict[str, Any]:
        """Give the keys that the file sets, even to null, with their values."""
        return {name: value for name, value in self if name in self.model_fields_set}


@cache
def _keys_of(model: type[BaseModel]) -> list[str]:
    return [field.alias or name for name, field in model.model_fields.items()]


class MethodKeys(_Keys):
    """A method with its options, such as {name: gen3, s: 2}."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, bool | Number | str]

    name: str


class RegularAxis(_Keys):
    """Bins of equal width, or with `log` of equal ratio."""

    bins: Annotated[int, Field(ge=1), BeforeValidator(_whole)]
    range: Pair[Number]
    log: bool = False


class Exclusion(_Keys):
    """A mask that leaves out every bin that overlaps one of these ranges."""

    exclude: Many[Many[Bound | Many[Bound]]]
    """Each is [low, high], or for several axes a list with one [low, high] per axis."""


class _Reading(_Keys):
    selection: Selection = None
    """A cut on the events of a tree. It combines with the region's."""
    variable: Variable = None
    """Replaces the region's variable, for a tree that names it otherwise."""
    friends: Source | ByName[Source] | None = None
    """Trees with further branches for the same entries: a source, a list of them, or alias to source."""
    select: ByName[str | int | Some[str | int] | None] | None = None
    """By category axis, a label, labels to add, or null to keep it. {region} and {sample} are replaced."""


class DataKeys(_Reading):
    """Observed events or counts, or Asimov data."""

    source: Source | None = None
    """A path:object, or a list of these. {region} is replaced."""
    asimov: ByName[Number] | None = None
    """In place of a source: the yields at these values of the parameters. The others take their start."""

    @model_validator(mode="after")
    def _source_or_asimov(self) -> Self:
        if "asimov" in self.model_fields_set and len(self.model_fields_set) > 1:
            raise ValueError("`asimov` takes the place of a source, and stands alone")
        if "asimov" not in self.model_fields_set and self.source is None:
            raise ValueError("the key 'source' is missing")
        return self


class RegionKeys(_Keys):
    """A set of bins. Each key replaces the one at the top of the file."""

    variable: Variable = None
    """The expression to bin, or one per axis."""
    label: str | Some[str] | None = None
    """What plots call the variable, or one per axis."""
    unit: str | Some[str] | None = None
    """The variable's unit, or one per axis."""
    binning: RegularAxis | Many[Bound | RegularAxis | Many[Bound]] | None = None
    """Edges, {bins, range, log}, or one of these per axis. The default is the data histogram's."""
    selection: Selection = None
    """A cut on the events of every tree."""
    flow: Literal["drop", "fold"] = "drop"
    """Whether under- and overflow are left out, or added to the outer bins."""
    mask: bool | Exclusion | Many[Truth | Many[Truth | Many[Truth]]] | None = None
    """True for each bin to keep, {exclude: [[low, high], ...]}, or false to leave out the whole region."""
    data: Source | DataKeys | None = None
    """The observed counts: a source, {source, selection}, or {asimov: {mu: 1}}."""


class _Simulation(_Reading):
    source: Source = Field(default_factory=str)  # only the keys that are given replace anything
    """A path:object, or a list of these. {region} and {sample} are replaced."""
    weight: Formula = None
    """The weight of each event of a tree."""
    scale: Formula = None
    """A factor on all weights. It may divide by a sum kept in the same files, such as Runs.genEventSumw."""
    exact: bool = False
    """Take the sample as a known mean with no simulation error."""


class VariationKeys(_Simulation):
    """The keys of a sample that a shape systematic replaces."""

    factor: Formula = None
    """Multiplies the sample's weight, where `weight` replaces it. For a histogram, it must be a number."""


class NoiseKeys(_Keys):
    """In each bin, the variance of a side's difference from the nominal: one list, or one by sample."""

    down: Some[NotNegative] | SomeByName[Some[NotNegative]] | None = None
    up: Some[NotNegative] | SomeByName[Some[NotNegative]] | None = None


class MorphingKeys(_Keys):
    """How a sample's shapes become yields."""

    log: bool = False
    """Interpolate the logarithm of the yields."""
    normalise: bool = False
    """Afterwards, scale the yields to the nominal sum."""
    floor: NotNegative = 0.0
    """The least yield of a bin, before the norm."""


class SampleKeys(_Simulation):
    """One simulated dataset."""

    source: Source
    """A path:object, or a list of these. {region} and {sample} are replaced."""
    norm: Formula = None
    """A parameter, or an expression of parameters, that multiplies the sample."""
    reweight: Expression | None = None
    """An expression of branches and declared parameters that multiplies each event's weight."""
    morphing: MorphingKeys | None = None
    regions: Names = None
    """The regions that the sample is in. The default is all."""


class ConstraintKeys(_Keys):
    """A measurement of a parameter: a Gaussian {mean, sigma}, or a Poisson {count, scale}."""

    mean: Number | None = None
    sigma: Positive | Pair[Positive] | None = None
    """The width, or the widths [below, above] the mean."""
    count: NotNegative | None = None
    """A count whose mean is scale times the parameter."""
    scale: Positive | None = None
    """The default is 1."""

    @model_validator(mode="after")
    def _gaussian_or_poisson(self) -> Self:
        if self.model_dump(exclude_none=True).keys() not in (
            {"mean", "sigma"},
            {"count"},
            {"count", "scale"},
        ):
            raise ValueError("give either `mean` and `sigma`, or `count` and optionally `scale`")
        return self


class JointConstraint(_Keys):
    """A Gaussian measurement of several parameters, in place of their own constraints."""

    parameters: Some[Name]
    mean: Number | Some[Number] | Text
    """One for all, one for each, or a file as for `covariance`, with a TH1 or a TVectorT."""
    covariance: Some[Some[Number]] | Text
    """Rows, or a file: FILE.root:OBJECT (TH2, TMatrixT or TMatrixDSym), .npy, .npz:NAME or .csv."""

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        size = len(self.parameters)
        rows = [] if isinstance(self.covariance, str) else [self.covariance, *self.covariance]
        if any(isinstance(row, list) and len(row) != size for row in (self.mean, *rows)):
            raise ValueError(f"{size} parameters need {size} means and a covariance of {size} × {size}")
        return self


class PenaltyKeys(_Keys):
    """A term -expression^2 / (2 width^2) in log L, which is no measurement."""

    expression: Expression
    width: Positive


class ParameterKeys(_Keys):
    """The start, limits and constraint of a parameter."""

    start: Number | None = None
    limits: Pair[Bound | None] | None = None
    """[low, high]. Null or "inf" leaves a side open."""
    fixed: bool | None = None
    constraint: ConstraintKeys | Literal[False] | None = None
    """False takes away a systematic's own."""


# The keys that make each kind of entry, and the further ones that it may have.
_ENTRIES = {
    ("rate",): ("interpolation",),
    ("up", "down"): ("blend", "noise"),
    ("knots",): ("noise",),
    ("universes",): (),
    ("per_bin",): ("sigma", "names", "unit", "simulation"),
}


class Systematic(_Keys):
    """An effect on some samples: a `rate`, a shape (`up`, `down`, `knots`), `universes`, or `per_bin`."""

    each: Some[Name] | None = None
    """The names of several systematics with this entry, in which {systematic} and {index} are replaced."""
    samples: Names = None
    """The default is all."""
    regions: Names = None
    """The default is all."""
    rate: Positive | Pair[Positive] | None = None
    """The factors [down, up] at one standard deviation. One factor k means [1/k, k]."""
    interpolation: Literal["polynomial", "blended"] | None = None
    """Of a rate: HistFactory's, which is the default, or Combine's."""
    up: VariationKeys | None = None
    down: VariationKeys | None = None
    blend: Positive | None = None
    """Of a shape: how far from 0 its two sides are blended. The default is 1."""
    knots: SomeByName[VariationKeys] | None = None
    """A variation at each of some values of the parameter, joined by a natural cubic spline."""
    noise: Literal["auto", "independent", "none"] | NoiseKeys | None = None
    """Of a shape: its simulation's noise, for denoising. By default it is exact from the same trees."""
    universes: Expression | Yields | SomeByName[Yields] | None = None
    """An expression with a list of factors for each entry, or rows of yields, which may be by sample."""
    per_bin: Literal["free", "gaussian", "poisson", "additive"] | None = None
    """A parameter for each bin: a factor with this constraint, or a Gaussian term that is added."""
    sigma: Some[NotNegative] | None = None
    """The relative error in each bin. The default is that of the samples' simulation."""
    names: Some[Text | None] | None = None
    """The parameter of each bin, or null for none. The default is NAME[0], NAME[1] and so on."""
    unit: Some[Positive] | None = None
    """In each bin, the parameter's value at which the factor is 1. The default is 1."""
    simulation: bool | None = None
    """The entry stands for the simulation's error, and acts only under the method bin_parameters."""

    def sides(self) -> dict[str, VariationKeys]:
        """Give those of `up` and `down` that there are by name, or the `knots` by their text."""
        return self.knots or {
            side: keys for side, keys in (("up", self.up), ("down", self.down)) if keys is not None
        }

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = {name for name, value in self if value is not None} - {"samples", "regions"}
        kinds = [kind for kind in _ENTRIES if given.intersection(kind)]
        if len(kinds) != 1:
            raise ValueError(
                "give either `rate`, or both or one of `up` and `down`, or `knots`, `universes` or "
                "`per_bin`; for several effects, list several entries"
            )
        for key in sorted(given - {*kinds[0], *_ENTRIES[kinds[0]]}):
            raise ValueError(f"`{key}` does not go with `{kinds[0][0]}`")
        for side in self.model_fields_set.intersection(kinds[0]) - given:
            raise ValueError(f"`{side}` is blank: leave it out to mirror the other side, or write {{}}")
        for text in self.knots or ():
            try:
                read_knot(text)
            except ValueError as error:
                raise Fault(error, ("knots", text)) from None
        return self


class Analysis(RegionKeys):
    """An analysis for mcllh-root. Paths are relative to this file."""

    schema_address: str | None = Field(None, alias="$schema")
    """For editors. It is not read."""
    method: str | MethodKeys = "gen2"
    """A name, or the name with options."""
    poi: Text | Some[Text] | None = None
    """The parameter of interest, or a list of them. Commands use these by default."""
    expressions: ByName[Text | Number] | None = None
    """Names that any expression can use. Each can use those before it."""
    negative: Literal["warn", "error"] = "warn"
    """Whether a cell whose weights sum below 0 is taken as empty with a warning, or refused."""
    regions: SomeByName[RegionKeys | None] | None = None
    """By name. Without this key there is one region, "main"."""
    samples: SomeByName[SampleKeys]
    parameters: ByName[ParameterKeys | None] | None = None
    systematics: ByName[Systematic | Many[Systematic]] | None = None
    constraints: Many[JointConstraint] | None = None
    penalties: Many[PenaltyKeys] | None = None
    groups: ByName[Some[Name]] | None = None
    """Lists of parameters by name, for the breakdown of an error."""


class _Untitled(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema() -> dict[str, Any]:
    """Give the JSON Schema of the analysis file."""
    return {"$schema": _Untitled.schema_dialect, **Analysis.model_json_schema(schema_generator=_Untitled)}
