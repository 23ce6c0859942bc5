"""What every plan offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from enum import Enum, auto
from typing import Any, ClassVar, Generic, Self, TypeVar

from cem_pipeline.model.coefficients import MOST_SAMPLED
from cem_pipeline.model.methods import Absorber, Method
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.integrators.integrator import Integrator
from cem_pipeline.online.plans.block_memory import field_bytes, receiver_bytes, source_bytes
from cem_pipeline.online.plans.cuts import Cut, ReciprocalCut
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.online.steady.steady_solvers import steady_cost
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import memory_limit
from cem_pipeline.support.rates import BYTE, CALL, IDLE_BYTES, INDEXED, NO_WORK, Work

OutlineType = TypeVar("OutlineType", bound=Outline)
SpaceType = TypeVar("SpaceType", bound=Space)

CELL_BYTES = 100  # of the medium and what follows from it, in every process
GRID_BLOCK_UNKNOWNS = 2**15  # sparse products gain nothing once a block leaves the processor's cache
_OPENING_WORK = 15 * INDEXED  # for each cell, to read, check and pad the medium
_WITH_ATTENUATION = 1.5  # times the work of a block
_MAPS_SPEEDUP = 10  # of a field, when very many are rebuilt together
_READING_WORK = 4 * CALL  # to make its footprint and its row
_SOURCE_ROOMS = 4  # the loads of a block's further shots may take this many times the room of its columns
_BLOCK_SHARE = 16  # a block's columns may take the memory over this
_KINDS: dict[str, type["Plan[Any, Any]"]] = {}


class UnsuitableError(InputError):
    """A plan has turned out not to suit the basis. Another may."""


class Parallelism(Enum):
    """How a plan uses the cores of one machine."""

    PROCESSES = auto()  # a block on each worker, since its products are too small for BLAS's threads
    THREADS = auto()  # a block on each thread, since they share large arrays and take little time
    BLAS = auto()  # one block at a time, whose dense products use every core


@dataclass(frozen=True)
class Preparation:
    """The tasks that fill the store's cache before any block starts."""

    tasks: int = 0
    work: Work = field(default_factory=lambda: NO_WORK)  # of them all
    memory: float = 0.0  # of each
    disk: float = 0.0  # what the cache gains, by these tasks or by the client

    def __add__(self, later: "Preparation") -> "Preparation":
        memory = max(self.memory, later.memory)
        return Preparation(self.tasks + later.tasks, self.work + later.work, memory, self.disk + later.disk)


@dataclass(frozen=True)
class Cost:
    """Memory is in bytes."""

    block: Work
    start: Work  # of each process that solves
    memory: float  # likewise
    client: Work = field(default_factory=lambda: NO_WORK)
    client_memory: float = 0.0
    preparation: Preparation = Preparation()
    # In regions the client solves the blocks, and the workers take their steps.
    region_work: Work = field(default_factory=lambda: NO_WORK)  # of one region, for each block
    region_memory: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Plan(ABC, Generic[OutlineType, SpaceType]):
    """How a survey is integrated. An unfinished result stores its fields, and resumes with the same."""

    cut: Cut = field(default_factory=lambda: Cut(1))

    kind: ClassVar[str]  # the name under which it is stored
    method: ClassVar[Method]
    parallelism: ClassVar[Parallelism]
    margin_seconds: ClassVar[float]  # by which it must beat a more exact integrator
    widest_block: ClassVar[int]  # in columns. Steps are bound by reading their matrices, which a wider one does less
    block_bytes: ClassVar[int] = 800 * 10**6
    advice: ClassVar[str] = ""  # for a run that does not fit
    is_divisible: ClassVar[bool] = False  # whether it can split the system into regions

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    def stored_form(self) -> dict[str, Any]:
        """The plan as JSON values."""
        return {"kind": self.kind, **asdict(self)}

    @staticmethod
    def restored(stored: Mapping[str, Any]) -> "Plan[Any, Any]":
        fields = {name: value for name, value in stored.items() if name not in ("kind", "cut")}
        cut = ReciprocalCut(**stored["cut"]) if "receivers" in stored["cut"] else Cut(**stored["cut"])
        return _KINDS[stored["kind"]](cut=cut, **fields)

    @classmethod
    @abstractmethod
    def choose(cls, workload: Workload[OutlineType]) -> Self:
        """Its settings for this survey, apart from the cut. Raises InputError if there are none."""

    def start(self, space: SpaceType, survey: Survey) -> Integrator[Any]:
        """The integrator of a plan that follows waves in time, in any process. It needs none of the survey's shots."""
        raise NotImplementedError

    @abstractmethod
    def _own_cost(self, workload: Workload[OutlineType]) -> Cost:
        """Without what every plan pays."""

    @property
    def integrator(self) -> str:
        """The name that the user sees."""
        return self.method.integrator

    @property
    def label(self) -> str:
        """What tells it from other plans."""
        return self.integrator

    @property
    def attributes(self) -> dict[str, object]:
        """What a result records."""
        return {"integrator": self.integrator}

    @property
    def regions(self) -> int:
        return 1

    def in_regions(self, count: int, workload: Workload[OutlineType]) -> Self:
        """A divisible plan with that many regions. Raises InputError if the system cannot make so many."""
        raise NotImplementedError

    def start_in_regions(self, space: SpaceType, survey: Survey, pool: Pool) -> Integrator[Any]:
        """A divisible plan's integrator, in the client."""
        raise NotImplementedError

    def describe(self, survey: Survey) -> str:
        return self.integrator

    def handicapped(self, seconds: float) -> float:
        """The time by which it is ranked. The less exact an integrator is, the more it has to win by."""
        return seconds + self.margin_seconds

    def settle(self, space: SpaceType, workload: Workload[OutlineType]) -> Self:
        """The plan with what only the open space can tell."""
        return self

    def prepare(self, space: SpaceType, survey: Survey, pool: Pool) -> None:
        """Compute once what all the blocks share. Raises UnsuitableError if that shows the plan to be inaccurate."""

    def cuts(self, workload: Workload[OutlineType], workers: int) -> list[Self]:
        """The plan with each way of cutting the survey that is worth projecting."""
        shots = len(workload.survey.shots)
        blocks = 1 if workers == 1 else 2 * workers  # so that the workers finish together
        width = min(self._widest(workload), math.ceil(shots / blocks))
        if width < shots:
            width = 2 ** int(math.log2(width))  # which gives the result even chunks
        return [replace(self, cut=Cut(width))]

    def cost(self, workload: Workload[OutlineType]) -> Cost:
        outline = workload.outline
        own = self._own_cost(workload)
        held = self.held_cells(workload)
        idle = IDLE_BYTES + CELL_BYTES * held
        points_work, points_bytes = outline.cost_of_points(len(workload.survey.shots), workload.readings)
        field_values = workload.snapshot_values
        output = 8 * (workload.readings * workload.samples + field_values) * BYTE + field_values * outline.field_work
        shots = self.cut.written_together["shot"]
        of_survey = receiver_bytes(workload, shots) + self._source_bytes(workload, shots) + field_bytes(workload, shots)
        shots_per_block = len(workload.survey.shots) / self.cut.count(workload.survey)
        output = output + workload.map_samples * outline.cells * outline.field_work / _MAPS_SPEEDUP
        block = own.block * (_WITH_ATTENUATION if workload.survey.losses else 1) + shots_per_block * output
        frequencies = workload.survey.recording.frequencies
        if frequencies:
            each, factor_bytes = steady_cost(outline, workload.survey.losses, self.cut.shots)
            block = block + len(frequencies) * (each + 2 * self.cut.shots * outline.cells * outline.field_work)
            of_survey += factor_bytes + workload.readings * outline.row_bytes
        return replace(
            own,
            block=block,
            start=own.start + held * _OPENING_WORK + points_work + workload.readings * _READING_WORK,
            memory=idle + own.memory + points_bytes + of_survey,
            client=own.client + outline.cells * _OPENING_WORK,
            client_memory=idle + own.client_memory,
        )

    def held_cells(self, workload: Workload[OutlineType]) -> int:
        """The cells that a process keeps in memory: all of them, or a sample and the blocks that it last read."""
        outline = workload.outline
        has_sponge = outline.domain.is_damped and self.method.absorber is Absorber.SPONGE
        return outline.cells if has_sponge or workload.needs_every_cell else min(outline.cells, MOST_SAMPLED)

    def _column_bytes(self, workload: Workload[OutlineType]) -> int:
        return workload.shot_bytes

    def _source_bytes(self, workload: Workload[OutlineType], shots: int) -> float:
        """The memory of the terms of that many shots. By default each term has a load of its own."""
        terms = workload.terms_in(shots)
        return source_bytes(workload, terms, terms)

    def _stepped_per_shot(self, workload: Workload[OutlineType]) -> int:
        return workload.columns_per_shot

    def _most_columns(self, workload: Workload[OutlineType]) -> int:
        return self.widest_block

    def _widest(self, workload: Workload[OutlineType]) -> int:
        """The most shots in a block."""
        fitting = self._block_room // (self._stepped_per_shot(workload) * self._column_bytes(workload))
        widest = max(1, min(self._most_columns(workload), fitting))
        most_bytes = self._source_bytes(workload, 1) + _SOURCE_ROOMS * self._block_room
        while self._source_bytes(workload, widest) > most_bytes:
            widest //= 2
        return widest

    @property
    def _block_room(self) -> int:
        return min(self.block_bytes, memory_limit() // _BLOCK_SHARE)
