"""The keys of a field."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cem_pipeline.workflow.table import (
    Count,
    NonNegative,
    OneOrMore,
    Positive,
    Table,
    Word,
    lowered,
)

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)?\s*"


def range_of(label: str) -> tuple[float, float] | None:
    """Return the ends of a label such as "100:300" or ":0.5", or None if it is no range."""
    match = re.fullmatch(f"{_NUMBER}:{_NUMBER}", label)
    return (float(match[1] or "-inf"), float(match[2] or "inf")) if match else None


def _check_label(label: str) -> None:
    ends = range_of(label)
    if ends is None and not re.fullmatch(r"0|-?[1-9]\d{0,14}|#[0-9a-f]{6}", label):
        raise ValueError(
            f'a label is a whole number, a colour such as "#ff0000", or a range such as "100:300", not {label!r}'
        )
    if ends is not None and ends[0] >= ends[1]:
        raise ValueError(f"the range {label!r} is empty, since it runs from its first number to just below its second")


def _finite_or_lossless(value: float) -> float:
    if not value > -math.inf:
        raise ValueError(f"a quality must be a finite number, or inf where there is no loss, not {value}")
    return value


Quality = Annotated[float, Field(allow_inf_nan=True), AfterValidator(_finite_or_lossless)]


class RegionTable(Table):
    value: float
    min: dict[str, float] | None = None
    max: dict[str, float] | None = None
    at: dict[str, float] | None = None
    radius: Positive | None = None

    @model_validator(mode="after")
    def _has_an_outline(self) -> Self:
        is_half_a_ball = (self.at is None) != (self.radius is None)
        if is_half_a_ball or not (self.at or self.min or self.max):
            raise ValueError("a region needs min or max, or at and radius")
        return self


class FieldTable(Table):
    value: float | None = None
    file: str | None = None
    preset: Word | None = None
    contrast: Annotated[float, Field(ge=0)] | None = None
    seed: NonNegative | None = None
    count: Annotated[int, Field(gt=0, le=10**6)] | None = None
    length: float | None = None
    fraction: float | None = None
    thickness: float | None = None
    stone_size: float | None = None
    porosity: float | None = None
    pore_size: float | None = None
    grain_size: float | None = None
    format: Word | None = None
    variable: str | None = None
    dtype: str | None = None
    shape: list[Count] | None = None
    offset: NonNegative | None = None
    byte_order: Annotated[Literal["little", "big"], BeforeValidator(lowered)] | None = None
    decimal: Literal[".", ","] | None = None
    skip_rows: NonNegative | None = None
    skip_columns: NonNegative | None = None
    columns: list[Word] | None = None
    dims: list[Word] | None = None
    window: dict[str, Annotated[list[int], Field(min_length=2, max_length=2)]] = {}
    flip: OneOrMore[Word] | None = None
    labels: dict[str, float] | None = None
    no_data: OneOrMore[float] | None = None
    fill: float | None = None
    scale: float | None = None
    power: float = 1.0
    smooth: Positive | None = None
    regions: OneOrMore[RegionTable] = []

    @classmethod
    def _expand(cls, data: Any) -> Any:
        if isinstance(data, str | list):
            raise ValueError("a field is a number, { file = ... } or { preset = ... }")
        return data if isinstance(data, dict) else {"value": data}

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        sources = [source for source in (self.value, self.file, self.preset) if source is not None]
        if len(sources) != 1:
            raise ValueError("a field needs exactly one of file and preset")
        for label in self.labels or ():
            _check_label(label)
        if self.labels is not None and self.no_data is not None:
            raise ValueError("no_data has no meaning beside labels: a label that is not listed is a gap")
        return self


class QualityRegionTable(RegionTable):
    value: Quality


class QualityTable(FieldTable):
    """A field that may be infinite."""

    value: Quality | None = None
    labels: dict[str, Quality] | None = None
    fill: Quality | None = None
    regions: OneOrMore[QualityRegionTable] = []  # type: ignore[assignment]  # the table is frozen
