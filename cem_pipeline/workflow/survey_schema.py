"""The keys of a survey: its shots, receivers, times and observed data."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from cem_pipeline.support.errors import unknown_name
from cem_pipeline.workflow.field_schema import FieldTable
from cem_pipeline.workflow.table import Count, NonNegative, OneOrMore, Positive, Table, Word, listed, lowered


class Coordinate(Table):
    values: list[float] | None = None
    start: float | None = None
    stop: float | None = None
    count: Annotated[int, Field(gt=0, le=10**7)] | None = None

    @classmethod
    def _expand(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return {"values": listed(data)}
        if set(data) < {"start", "stop", "count"} or "values" in data:
            raise ValueError("an even series needs start, stop and count")
        return data


def _column(value: Any) -> Any:
    """Check a key that may be a name or a number, of which pydantic's message would mention only the name."""
    if not isinstance(value, str) and not (type(value) is int and value > 0):
        raise ValueError(f"give the name of a column, or a number that is counted from 1, and not {value!r}")
    return lowered(value)


class HeadersTable(Table):
    """How the headers of SEG-Y and Seismic Unix gathers give positions."""

    depths: Annotated[str | float, BeforeValidator(lowered)] = "elevations"
    datum: float | None = None
    scale: float | None = None


class DataTable(HeadersTable):
    file: str | dict[str, str]
    interval: Positive | None = None
    pairing: Literal["position", "offset", "order"] = "position"

    @classmethod
    def _expand(cls, data: Any) -> Any:
        return {"file": data} if isinstance(data, str) else data


class PositionsTable(HeadersTable):
    axes: dict[str, Coordinate] = {}
    file: str | None = None
    columns: list[Word] | None = None
    decimal: Literal[".", ","] | None = None

    @classmethod
    def _expand(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            raise ValueError("positions are given by axis name, such as { x = 0.5, y = 0.5 }, or as { file = ... }")
        return data if "file" in data else {"axes": data}


class GaussianTable(Table):
    kind: Literal["gaussian"]
    at: PositionsTable
    width: Positive
    amplitude: float = 1.0
    delay: float = 0.0
    force: dict[str, float] | None = None
    moment: dict[str, float] | None = None


class PointTable(Table):
    kind: Literal["point"]
    at: PositionsTable
    amplitude: float = 1.0
    delay: float = 0.0
    force: dict[str, float] | None = None
    moment: dict[str, float] | None = None


class BoxTable(Table):
    kind: Literal["box"]
    min: dict[str, float]
    max: dict[str, float]
    amplitude: float = 1.0
    delay: float = 0.0
    force: dict[str, float] | None = None
    moment: dict[str, float] | None = None


class FieldShapeTable(FieldTable):
    kind: Literal["field"]
    amplitude: float = 1.0
    delay: float = 0.0
    force: dict[str, float] | None = None
    moment: dict[str, float] | None = None


class PulseTable(Table):
    kind: Literal["ricker", "gaussian-derivative"]
    frequency: Positive
    delay: float | None = None


class ToneBurstTable(Table):
    kind: Literal["tone-burst"]
    frequency: Positive
    cycles: Positive = 5.0
    delay: float = 0.0


class ConstantTable(Table):
    kind: Literal["constant"]


class SamplesTable(Table):
    kind: Literal["samples"]
    file: str
    column: Annotated[str | int | None, BeforeValidator(_column)] = None
    interval: Positive | None = None
    delay: float = 0.0
    decimal: Literal[".", ","] | None = None


def _by_kind(*tables: type[Table]) -> BeforeValidator:
    """Check the key `kind`, which chooses among `tables`, with clearer messages than pydantic's."""
    kinds = [kind for table in tables for kind in get_args(table.model_fields["kind"].annotation)]

    def check(data: Any) -> Any:
        if not isinstance(data, dict) or "kind" not in data:
            raise ValueError(f"this needs a table with a kind: one of {', '.join(kinds)}")
        if lowered(data["kind"]) not in kinds:
            raise ValueError(unknown_name("kind", data["kind"], kinds))
        return {**data, "kind": lowered(data["kind"])}

    return BeforeValidator(check)


ShapeTable = GaussianTable | PointTable | BoxTable | FieldShapeTable
WaveletTable = PulseTable | ToneBurstTable | ConstantTable | SamplesTable


class TransducerTable(Table):
    centre: dict[str, float]
    facing: dict[str, float]
    width: OneOrMore[Positive]
    count: OneOrMore[Count] = [1]
    pitch: OneOrMore[Positive] | None = None
    radius: float | None = None


class SignalsTable(Table):
    file: str
    shot: NonNegative | None = None
    reverse: bool = False
    interval: Positive | None = None
    decimal: Literal[".", ","] | None = None

    @property
    def is_result(self) -> bool:
        return self.file.lower().rstrip("/").endswith((".zarr", ".nc"))

    @model_validator(mode="after")
    def _suits_its_file(self) -> Self:
        if self.is_result and (self.interval or self.decimal):
            raise ValueError("interval and decimal belong to a text file, and not to a result")
        if not self.is_result and self.shot is not None:
            raise ValueError("shot belongs to a result, whose name ends in .zarr or .nc")
        return self


class ShotTable(Table):
    shape: OneOrMore[Annotated[ShapeTable, Field(discriminator="kind"), _by_kind(*get_args(ShapeTable))]] = []
    wavelet: Annotated[WaveletTable, Field(discriminator="kind"), _by_kind(*get_args(WaveletTable))] | None = None
    initial_pressure: FieldTable | None = None
    initial_velocity: dict[str, FieldTable] | None = None
    transducer: Word | None = None
    focus: PositionsTable | None = None
    steer: Coordinate | None = None
    speed: Positive | None = None
    apodization: list[float] | Word | None = None
    signals: SignalsTable | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.transducer is not None and self.shape:
            raise ValueError("give either shape or transducer")
        for key in ("focus", "steer", "speed", "apodization", "signals"):
            if self.transducer is None and key in self.model_fields_set:
                raise ValueError(f"{key} belongs to the shot of a transducer; name one with transducer")
        if self.wavelet and self.signals:
            raise ValueError("give either a wavelet or signals")
        return self


class ReceiversTable(Table):
    at: PositionsTable | None = None
    transducer: Word | None = None
    follow: bool = False
    record: OneOrMore[Word] | None = None  # the default depends on the medium

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if (self.at is None) == (self.transducer is None):
            raise ValueError("give either at or transducer")
        return self


class TimeTable(Table):
    end: Positive
    step: Positive | None = None
    snapshots: Coordinate | None = None
    trace_interval: Positive | None = None


class GradientTable(Table):
    observed: DataTable
    path: str = "gradient.zarr"
    reference: DataTable | None = None
    reference_simulated: DataTable | None = None
    fit_scale: bool = False

    @classmethod
    def _expand(cls, data: Any) -> Any:
        for key in DataTable.model_fields:
            if isinstance(data, dict) and key in data:
                raise ValueError(f'{key} goes in the table of the data, as in observed = {{ file = "a.sgy", ... }}')
        return data
