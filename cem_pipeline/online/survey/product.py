"""What a run makes of a survey: a simulation, or a gradient. The runner does all the rest."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Protocol, TypeAlias

import xarray as xr

from cem_pipeline.model.methods import Options
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.diagnostics.estimates import Estimates, Gathers
from cem_pipeline.online.outputs.output import Observing
from cem_pipeline.online.plans.cuts import Block
from cem_pipeline.online.plans.plan import Cost
from cem_pipeline.online.plans.registry import AnyPlan
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.online.survey.blocks import Outcome
from cem_pipeline.results.writer import Identity, ResultWriter
from cem_pipeline.runtime.local_tasks import LocalTasks
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.runtime.task_group import TaskGroup

Tasks: TypeAlias = LocalTasks | TaskGroup


class Collector(ABC):
    """The client's side of one run: what its blocks are told, and what becomes of their outcomes."""

    observers: Sequence[Observing[Any]]
    block_writer: ResultWriter | None = None  # if each block writes its own pieces

    @abstractmethod
    def unfinished(self, blocks: list[Block]) -> list[Block]: ...

    def with_data(self, arguments: list[tuple[Block, Any]]) -> Iterable[tuple[Any, ...]]:
        """Each task's block and shots, followed by whatever its observers need to know of those shots."""
        return arguments

    @abstractmethod
    def add(self, outcome: Outcome) -> None: ...

    @abstractmethod
    def finish(self, tasks: Tasks) -> dict[str, Any]:
        """The values of the variables that the blocks have not written."""

    @abstractmethod
    def gathers(self) -> Gathers:
        """The traces of the shots that it was told to keep, once it has finished."""


class Reruns(Protocol):
    """Ways to compute another product in memory, without its warnings."""

    @property
    def space(self) -> Space: ...

    def in_space(self, space: Space, product: "Product", options: Options | None = None) -> xr.Dataset:
        """By default it has the options of the run."""


class Product(ABC):
    survey: Survey
    remedy: ClassVar[str]  # if no plan suits the basis

    @property
    @abstractmethod
    def variables(self) -> Mapping[str, tuple[str, ...]]:
        """The dimensions of each computed variable."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The size of those variables."""

    def bytes_in_memory(self, dimension: int) -> int:
        """What a result in memory takes, in a space of that many unknowns."""
        return self.nbytes

    @abstractmethod
    def identity(self, outline: Outline, options: Options, is_stored: bool) -> Identity | None:
        """The fingerprint of its inputs. A result that is not stored may do without."""

    def frame(self, frame: xr.Dataset) -> xr.Dataset:
        """Its part of all that is known of a survey before solving."""
        return frame

    @abstractmethod
    def plans(self, workload: Workload[Outline]) -> list[type[AnyPlan]]: ...

    def cuts(self, plan: AnyPlan, workload: Workload[Outline], pool: Pool, workers: int) -> list[AnyPlan]:
        return plan.cuts(workload, workers)

    def cost(self, workload: Workload[Outline], plan: AnyPlan) -> Cost:
        return plan.cost(workload)

    def describe(self, plan: AnyPlan) -> str:
        return f"Integrator: {plan.describe(self.survey)}"

    @abstractmethod
    def collector(self, space: Space, plan: AnyPlan, writer: ResultWriter | None, kept: list[int]) -> Collector:
        """It keeps the traces of the shots with the numbers `kept`."""

    def doubts(self, estimates: Estimates, gathers: Gathers) -> list[str]:
        """The warnings that follow from the computed traces."""
        return estimates.warnings

    @abstractmethod
    def is_checked(self, result: xr.Dataset, numbers: list[int]) -> bool:
        """Whether the result has the errors of these shots."""

    @abstractmethod
    def measure_errors(self, result: xr.Dataset, numbers: list[int], reruns: Reruns) -> dict[str, object]:
        """The attributes that record the errors of these shots against the fine grid."""

    @abstractmethod
    def report_errors(self, result: xr.Dataset) -> None: ...
