"""The keys of the analysis file. This one definition validates a file and gives the JSON Schema."""

from __future__ import annotations

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic.json_schema import GenerateJsonSchema

from ..errors import unknown_name
from ..expressions import parse
from ..model.binning import Binning
from ._keys import Fault


def _parses(text: str) -> str:
    parse(text)
    return text


def _parses_unless_blank(text: str) -> str | None:
    return _parses(text) if text.strip() else None


def _not_nan(number: float) -> float:
    if math.isnan(number):
        raise ValueError("must be a number, not NaN")
    return number


def _whole(number: object) -> object:
    return int(number) if isinstance(number, float) and number.is_integer() else number


Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0)]
# JSON has no infinity, so it may be spelt out.
Bound = (
    Annotated[float, AfterValidator(_not_nan)]
    | Annotated[Literal["inf", "+inf", "-inf"], AfterValidator(float)]
)
Expression = Annotated[str, AfterValidator(_parses)]
Formula = Annotated[str, AfterValidator(_parses_unless_blank)] | Number | None
Selection = Formula | Annotated[bool, AfterValidator(float)]
Variable = Expression | Annotated[list[Expression], Field(min_length=1)] | None
Names = Annotated[list[str | Annotated[int, AfterValidator(str)]], Field(min_length=1)] | None
Pair = Field(min_length=2, max_length=2)
Text = Annotated[str, Field(min_length=1)]
Source = Text | Annotated[list[Text | Annotated[list[Text], Pair]], Field(min_length=1)]
Truth = bool | Literal[0, 1]


class _Keys(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        if isinstance(given, dict) and cls.model_config["extra"] == "forbid":
            for key, value in given.items():
                if key not in known:
                    hint = " (inside {...}, text with a comma needs quotes)" * (value is None and ")" in key)
                    raise Fault(f"{unknown_name('key', key[:80], known)}{hint}", (key,))
        return given

    def given(self) -> dict[str, Any]:
        """Give the keys that the file sets, even to null, with their values."""
        return {name: value for name, value in self if name in self.model_fields_set}


class Method(_Keys):
    """A method with its options, such as {name: gen3, s: 2}."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, bool | Number | str]

    name: str


class RegularAxis(_Keys):
    """Bins of equal width."""

    bins: Annotated[int, Field(ge=1), BeforeValidator(_whole)]
    range: Annotated[list[Number], Pair]


def _binning(spec: RegularAxis | list[Any]) -> Binning:
    axes = spec if isinstance(spec, list) else [spec]
    return Binning.of([axis.model_dump() if isinstance(axis, RegularAxis) else axis for axis in axes])


class Exclusion(_Keys):
    """A mask that leaves out every bin that overlaps one of these ranges."""

    exclude: list[list[Bound | list[Bound]]]
    """Each is [low, high], or for several axes a list with one [low, high] per axis."""


class _Events(_Keys):
    selection: Selection = None
    """A cut on the events of a tree. It combines with the region's."""
    variable: Variable = None
    """Replaces the region's variable, for a tree that names it otherwise."""
    friends: Source | dict[str, Source] | None = None
    """Trees with further branches for the same entries: a source, a list of them, or alias to source."""


class Data(_Events):
    """Observed events or counts."""

    source: Source
    """A path:object, or a list of these. {region} is replaced."""


class Region(_Keys):
    """A set of bins. Each key replaces the one at the top of the file."""

    variable: Variable = None
    """The expression to bin, or one per axis."""
    binning: (
        Annotated[RegularAxis | list[Bound | RegularAxis | list[Bound]], AfterValidator(_binning)] | None
    ) = None
    """Edges, {bins, range}, or one of these per axis. The default is the data histogram's."""
    selection: Selection = None
    """A cut on the events of every tree."""
    flow: Literal["drop", "fold"] = "drop"
    """Whether under- and overflow are left out, or added to the outer bins."""
    mask: Exclusion | list[Truth | list[Truth | list[Truth]]] | None = None
    """True for each bin to keep, or {exclude: [[low, high], ...]}."""
    data: Source | Data | None = None
    """The observed counts: a source, or {source, selection}."""


class Variation(_Events):
    """The keys of a sample that a shape systematic replaces."""

    source: Source = Field(default_factory=str)  # only the keys that are given replace anything
    """A path:object, or a list of these. {region} and {sample} are replaced."""
    weight: Formula = None
    """The weight of each event of a tree."""
    scale: Formula = None
    """A factor on all weights. It may divide by a sum kept in the same files, such as Runs.genEventSumw."""
    exact: bool = False
    """Take the sample as a known mean with no simulation error."""


class Sample(Variation):
    """One simulated dataset."""

    source: Source
    """A path:object, or a list of these. {region} and {sample} are replaced."""
    norm: Formula = None
    """A parameter, or an expression of parameters, that multiplies the sample."""
    reweight: Expression | None = None
    """An expression of branches and declared parameters that multiplies each event's weight."""
    regions: Names = None
    """The regions that the sample is in. The default is all."""


class Constraint(_Keys):
    """A Gaussian measurement of a parameter."""

    mean: Number
    sigma: Positive


class Parameter(_Keys):
    """The start, limits and constraint of a parameter."""

    start: Number | None = None
    limits: Annotated[list[Bound | None], Pair] | None = None
    """[low, high]. Null or "inf" leaves a side open."""
    fixed: bool | None = None
    constraint: Constraint | None = None


class Systematic(_Keys):
    """The effect of a nuisance parameter on some samples: a `rate`, or both `up` and `down`."""

    samples: Names = None
    """The default is all."""
    regions: Names = None
    """The default is all."""
    rate: Positive | Annotated[list[Positive], Pair] | None = None
    """The factors [down, up] at one standard deviation. One factor k means [1/k, k]."""
    up: Variation | None = None
    down: Variation | None = None

    def sides(self) -> dict[str, Variation]:
        """Give `up` and `down` by name, or nothing for a rate."""
        return {side: keys for side, keys in (("up", self.up), ("down", self.down)) if keys is not None}

    @model_validator(mode="after")
    def _rate_or_shape(self) -> Self:
        if len(self.sides()) != (2 if self.rate is None else 0):
            raise ValueError(
                "give either `rate`, or both `up` and `down`; for a rate and a shape, list two entries"
            )
        return self


class Analysis(Region):
    """An analysis for mcllh-root. Paths are relative to this file."""

    schema_address: str | None = Field(None, alias="$schema")
    """For editors. It is not read."""
    method: str | Method = "gen2"
    """A name, or the name with options."""
    negative: Literal["warn", "error"] = "warn"
    """Whether a cell whose weights sum below 0 is taken as empty with a warning, or refused."""
    regions: Annotated[dict[Text, Region | None], Field(min_length=1)] | None = None
    """By name. Without this key there is one region, "main"."""
    samples: Annotated[dict[Text, Sample], Field(min_length=1)]
    parameters: dict[Text, Parameter | None] | None = None
    systematics: dict[Text, Systematic | Annotated[list[Systematic], Field(min_length=1)]] | None = None


class _Untitled(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema() -> dict[str, Any]:
    """Give the JSON Schema of the analysis file."""
    return {"$schema": _Untitled.schema_dialect, **Analysis.model_json_schema(schema_generator=_Untitled)}
