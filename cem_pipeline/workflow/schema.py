"""The tables of a workflow file."""

from typing import Literal, Self

from pydantic import model_validator

from cem_pipeline.workflow.field_schema import FieldTable, QualityTable
from cem_pipeline.workflow.survey_schema import (
    Coordinate,
    GradientTable,
    ReceiversTable,
    ShotTable,
    TimeTable,
    TransducerTable,
)
from cem_pipeline.workflow.table import Count, ForEachAxis, OneOrMore, Positive, Table, Word

_FLUID_KEYS = ("kappa", "rho", "velocity")
_SOLID_KEYS = ("vs", "stiffness", "vp", "angle", "waves")


class GridTable(Table):
    dims: list[Word] | None = None
    extent: ForEachAxis[Positive] | None = None
    spacing: ForEachAxis[Positive] | None = None
    origin: dict[str, float] | None = None
    cells: dict[str, Count] | None = None
    refine: Count = 1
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


class SolveTable(Table):
    scheme: Literal["enriched", "standard", "fine"] = "enriched"
    integrator: Literal["auto", "leapfrog", "modal", "implicit"] = "auto"
    near_source: bool = True
    regions: Count | None = None


class OutputTable(Table):
    path: str = "result.zarr"
    maps: OneOrMore[Word] | None = None
    frequencies: Coordinate | None = None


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
