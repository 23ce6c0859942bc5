"""The tables and keys of a workflow file."""

import math
import re
from typing import Annotated, Any, Literal, Self, TypeVar, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from cem_pipeline.support.errors import unknown_name

T = TypeVar("T")
_FLUID_KEYS = ("kappa", "rho", "velocity")
_SOLID_KEYS = ("vs", "stiffness", "vp", "angle", "waves")
ALL_AXES = "every axis"  # the key under which one number for all axes is kept


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _finite_or_lossless(value: float) -> float:
    if not value > -math.inf:
        raise ValueError(f"a quality must be a finite number, or inf where there is no loss, not {value}")
    return value


def _by_axis(value: Any) -> Any:
    return value if isinstance(value, dict) else {ALL_AXES: value}


Word = Annotated[str, BeforeValidator(_lower)]
Positive = Annotated[float, Field(gt=0)]
Quality = Annotated[float, Field(allow_inf_nan=True), AfterValidator(_finite_or_lossless)]
Count = Annotated[int, Field(gt=0, lt=2**63)]  # TOML's own limit
NonNegative = Annotated[int, Field(ge=0)]
OneOrMore = Annotated[list[T], BeforeValidator(_listed)]
ForEachAxis = Annotated[dict[str, T], BeforeValidator(_by_axis)]


def for_each_axis(values: dict[str, T] | None) -> dict[str, T] | T | None:
    """Return a per-axis setting as it was written: by axis name, or as one number."""
    return None if values is None else values.get(ALL_AXES, values)


class Table(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        data = cls._expand(data)
        if not isinstance(data, dict):
            return data
        data = dict(data)
        for key, value in data.items():
            if key not in cls.model_fields:
                raise ValueError(unknown_name("key", key, cls.model_fields))
            annotation = cls.model_fields[key].annotation
            if get_origin(annotation) is Literal:
                data[key] = _lower(value)
                if data[key] not in get_args(annotation):
                    raise ValueError(unknown_name(key, value, get_args(annotation)))
        return data

    @classmethod
    def _expand(cls, data: Any) -> Any:
        """Turn a short form into the table that it stands for."""
        return data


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
    byte_order: Annotated[Literal["little", "big"], BeforeValidator(_lower)] | None = None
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
            if not re.fullmatch(r"0|-?[1-9]\d{0,14}|#[0-9a-f]{6}", label):
                raise ValueError(f'a label is a whole number, or a colour such as "#ff0000", not {label!r}')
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


class Coordinate(Table):
    values: list[float] | None = None
    start: float | None = None
    stop: float | None = None
    count: Annotated[int, Field(gt=0, le=10**7)] | None = None

    @classmethod
    def _expand(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return {"values": _listed(data)}
        if set(data) < {"start", "stop", "count"} or "values" in data:
            raise ValueError("an even series needs start, stop and count")
        return data


class PositionsTable(Table):
    axes: dict[str, Coordinate] = {}
    file: str | None = None
    columns: list[Word] | None = None
    scale: float | None = None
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
    interval: Positive | None = None
    delay: float = 0.0
    decimal: Literal[".", ","] | None = None


def _by_kind(*tables: type[Table]) -> BeforeValidator:
    """Check the key `kind`, which chooses among `tables`, with clearer messages than pydantic's."""
    kinds = [kind for table in tables for kind in get_args(table.model_fields["kind"].annotation)]

    def check(data: Any) -> Any:
        if not isinstance(data, dict) or "kind" not in data:
            raise ValueError(f"this needs a table with a kind: one of {', '.join(kinds)}")
        if _lower(data["kind"]) not in kinds:
            raise ValueError(unknown_name("kind", data["kind"], kinds))
        return {**data, "kind": _lower(data["kind"])}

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


class GridTable(Table):
    dims: list[Word] | None = None
    extent: ForEachAxis[Positive] | None = None
    spacing: ForEachAxis[Positive] | None = None
    origin: dict[str, float] | None = None
    cells: dict[str, Count] | None = None
    mass: Literal["consistent", "lumped", "blended"] = "consistent"


class StiffnessTable(Table):
    c11: FieldTable
    c12: FieldTable
    c22: FieldTable
    c66: FieldTable
    c16: FieldTable | None = None
    c26: FieldTable | None = None


class MediumTable(Table):
    kappa: FieldTable | None = None
    rho: FieldTable | None = None
    velocity: FieldTable | None = None
    density: FieldTable | None = None
    vp: FieldTable | None = None
    vs: FieldTable | None = None
    stiffness: StiffnessTable | None = None
    angle: FieldTable | None = None
    waves: Literal["in-plane", "sh"] = "in-plane"

    @property
    def is_solid(self) -> bool:
        return bool(self.model_fields_set.intersection(_SOLID_KEYS))

    @property
    def field_tables(self) -> dict[str, FieldTable]:
        """The fields that are given, by names such as "density" and "stiffness.c11"."""
        entries = [(f"stiffness.{name}", table) for name, table in self.stiffness or ()]
        return {name: table for name, table in (*self, *entries) if isinstance(table, FieldTable)}

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.is_solid:
            self._check_solid()
            return self
        mixes_pairs = (self.kappa or self.rho) and (self.velocity or self.density)
        if mixes_pairs or not (self.kappa or self.velocity):
            raise ValueError(
                "give either kappa (and rho) or velocity (and density) for a fluid; a solid has vs or stiffness"
            )
        return self

    def _check_solid(self) -> None:
        of_solid = next(key for key in _SOLID_KEYS if key in self.model_fields_set)
        for key in _FLUID_KEYS:
            if key in self.model_fields_set:
                raise ValueError(
                    f"{key} describes a fluid, and {of_solid} a solid; a solid has vp and vs, or stiffness, and density"
                )
        if not (self.vs or self.stiffness):
            raise ValueError(f"{of_solid} belongs to a solid, which needs vs or stiffness; a fluid has velocity")
        if not self.density:
            raise ValueError("a solid needs a density")


class BasisTable(Table):
    store: str = "basis.zarr"
    reuse: str | None = None
    elements: ForEachAxis[Count] | None = None
    modes: Count | None = None
    layers: Count | None = None
    max_frequency: Positive | None = None
    weight: Word | None = None
    penalty: Word | None = None
    face_modes: Count | Word | None = None
    batch: Count | None = None


class AttenuationTable(Table):
    quality: QualityTable | None = None
    quality_p: QualityTable | None = None
    quality_s: QualityTable | None = None
    alpha: FieldTable | None = None
    db_per_cm_mhz: FieldTable | None = None
    power: float | None = None
    frequency: Positive | None = None

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        forms = (self.quality, self.quality_p or self.quality_s, self.alpha, self.db_per_cm_mhz)
        if sum(map(bool, forms)) != 1:
            raise ValueError("give either quality, or for a solid quality_p and quality_s, or alpha, or db_per_cm_mhz")
        if self.frequency is None and not self.db_per_cm_mhz:
            raise ValueError("frequency is missing: it is that at which the medium's velocity holds")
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


class SolveTable(Table):
    scheme: Literal["enriched", "standard", "fine"] = "enriched"
    integrator: Literal["auto", "leapfrog", "modal", "implicit"] = "auto"
    near_source: bool = True
    regions: Count | None = None


class OutputTable(Table):
    path: str = "result.zarr"
    maps: OneOrMore[Word] | None = None
    frequencies: Coordinate | None = None


class GradientTable(Table):
    observed: str
    path: str = "gradient.zarr"
    reference: str | None = None
    reference_simulated: str | None = None
    fit_scale: bool = False


class ClusterTable(Table):
    kind: Literal["slurm", "pbs", "lsf"]
    cores: Count
    memory: str
    walltime: str = "01:00:00"
    jobs: Count = 1
    lifetime: str | None = None
    queue: str | None = None
    account: str | None = None
    interface: str | None = None
    host: str | None = None
    tls: bool = True
    python: str | None = None
    logs: str | None = None
    directives: list[str] = []
    modules: list[str] = []
    environment: list[str] = []
    wait: Positive = 3600.0


class WorkflowTable(Table):
    grid: GridTable | None = None
    medium: MediumTable | None = None
    boundary: dict[str, Word] | None = None
    attenuation: AttenuationTable | None = None
    basis: BasisTable | None = None
    transducers: dict[str, TransducerTable] = {}
    shots: OneOrMore[ShotTable] = []
    receivers: ReceiversTable | None = None
    time: TimeTable | None = None
    solve: SolveTable = SolveTable()
    output: OutputTable = OutputTable()
    gradient: GradientTable | None = None
    cluster: ClusterTable | None = None
