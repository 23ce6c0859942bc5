"""A simulation: the outputs of each shot, in memory or in a file."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from cem_pipeline.model.grid import Grid
from cem_pipeline.model.methods import Options
from cem_pipeline.model.survey import Recording, Survey
from cem_pipeline.online.diagnostics.diagnose import warn_if_measured_far_off
from cem_pipeline.online.diagnostics.estimates import Gathers
from cem_pipeline.online.outputs.maps import Maps
from cem_pipeline.online.outputs.output import Output
from cem_pipeline.online.outputs.snapshots import Snapshots
from cem_pipeline.online.outputs.steady_waves import SteadyWaves
from cem_pipeline.online.outputs.traces import Traces
from cem_pipeline.online.plans.cuts import Block
from cem_pipeline.online.plans.registry import AnyPlan, plans_for
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.online.survey.blocks import Outcome
from cem_pipeline.online.survey.product import Collector, Product, Reruns, Tasks
from cem_pipeline.releases import result_fingerprints, sampled_like
from cem_pipeline.results.comparison import compare
from cem_pipeline.results.solid_motion import vector_traces
from cem_pipeline.results.summaries import is_map
from cem_pipeline.results.writer import Identity, ResultWriter
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.progress import log

OUTPUTS: list[type[Output]] = [Snapshots, Maps, Traces, SteadyWaves]

_SNAPSHOTS = ("pressure", "velocity", "displacement")
_SILENT = 1e-3  # of the loudest trace of a gather


@dataclass(frozen=True)
class Simulation(Product):
    grid: Grid
    survey: Survey

    remedy = 'Rebuild with more layers or modes, or use integrator = "modal" or "leapfrog"'

    @cached_property
    def _outputs(self) -> list[Output]:
        outputs = [kind(self.grid, self.survey.recording, self.survey.losses) for kind in OUTPUTS]
        return [output for output in outputs if output.variables]

    @property
    def variables(self) -> Mapping[str, tuple[str, ...]]:
        return {name: dims for output in self._outputs for name, dims in output.variables.items()}

    @property
    def nbytes(self) -> int:
        return 8 * len(self.survey.shots) * sum(output.values_per_shot for output in self._outputs)

    def bytes_in_memory(self, dimension: int) -> int:
        """The pieces and the whole are held together for a moment."""
        return 2 * 8 * len(self.survey.shots) * sum(output.values_in_memory(dimension) for output in self._outputs)

    def identity(self, outline: Outline, options: Options, is_stored: bool = True) -> Identity:
        return Identity(*result_fingerprints(outline.model, self.survey, options))

    def plans(self, workload: Workload[Outline]) -> list[type[AnyPlan]]:
        return plans_for(workload)

    def collector(self, space: Space, plan: AnyPlan, writer: ResultWriter | None, kept: list[int]) -> Collector:
        outputs = self._outputs
        if self.survey.recording.maps:
            top = Workload(space.outline(), self.survey, Options()).top_frequency
            outputs = [replace(output, top_frequency=top) for output in outputs]
        if writer is None:
            return _InMemory(outputs, self.survey, kept, space)
        return _InFile(outputs, self.survey, kept, writer)

    def is_checked(self, result: xr.Dataset, numbers: list[int]) -> bool:
        earlier = json.loads(result.attrs.get("check", "{}"))
        return earlier.get("shots") == numbers and ("traces" not in earlier or "check_worst_trace" in result.attrs)

    def measure_errors(self, result: xr.Dataset, numbers: list[int], reruns: Reruns) -> dict[str, object]:
        """`check` and `check_worst_trace` are JSON, and `check_error` is the largest error."""
        log.info("Checking %s on the fine grid", shots_by_number(numbers))
        survey = replace(self.survey, shots=[self.survey.shots[number] for number in numbers])
        if "traces" in result:
            survey = sampled_like(survey, result.trace_time.values)
        fine = reruns.in_space(reruns.space.on_fine_grid(), Simulation(self.grid, survey), Options())
        errors = [compare(result.isel(shot=[number]), fine.isel(shot=[i])) for i, number in enumerate(numbers)]
        recording = survey.recording
        groups = trace_groups(recording)
        summaries = [str(name) for name in errors[0] if is_map(name) or str(name).endswith("_steady")]
        judged = [name for name in (*groups, *_SNAPSHOTS, *summaries) if name in errors[0]]
        names = [name for name in (*recording.trace_names, *judged) if name in errors[0]]
        measured = {name: [error[name].values.tolist() for error in errors] for name in names}
        largest = max(float(np.max(measured[name])) for name in judged)
        attributes = {"check": json.dumps({"shots": numbers, **measured}), "check_error": largest}
        searched = [names for group, names in groups.items() if recording.components or group == "traces"]
        if searched:
            ours = result.isel(shot=numbers)
            by_trace = np.max([_errors_by_trace(joined(ours, names), joined(fine, names)) for names in searched], 0)
            shot, receiver = map(int, np.unravel_index(by_trace.argmax(), by_trace.shape))
            worst = {"error": float(by_trace.max()), "shot": numbers[shot], "receiver": receiver}
            attributes["check_worst_trace"] = json.dumps(worst)
        return attributes

    def report_errors(self, result: xr.Dataset) -> None:
        measured = json.loads(result.attrs["check"])
        largest = (f"{name} {np.max(errors):.2%}" for name, errors in measured.items() if name != "shots")
        log.info("Largest errors against the fine grid: %s", ", ".join(largest))
        if "check_worst_trace" in result.attrs:
            worst = json.loads(result.attrs["check_worst_trace"])
            place = f"shot {worst['shot']}, receiver {worst['receiver']}"
            log.info("The worst single trace is %s off: %s", f"{worst['error']:.2%}", place)
        if "grid_error" in result.attrs:
            log.info("The grid's own error is estimated at %s", f"{result.grid_error:.2%}")
        errors = gather_errors(measured, self.survey.recording)
        warn_if_measured_far_off(errors, "the fine grid", "Rebuild with a higher max_frequency, or more modes")


class _InMemory(Collector):
    def __init__(self, outputs: Sequence[Output], survey: Survey, kept: list[int], space: Space) -> None:
        self.observers = self._outputs = outputs
        self._survey = survey
        self._kept = kept
        self._values: dict[str, Any] = {}
        self._space = space
        self._outcomes: list[Outcome] = []

    def unfinished(self, blocks: list[Block]) -> list[Block]:
        return blocks

    def add(self, outcome: Outcome) -> None:
        self._outcomes.append(outcome)

    def finish(self, tasks: Tasks) -> dict[str, Any]:
        self._outcomes.sort(key=lambda outcome: outcome.block.number)
        for number, output in enumerate(self._outputs):
            own = [(region, pieces[number]) for outcome in self._outcomes for region, pieces in outcome.pieces]
            self._values |= output.in_memory(own, len(self._survey.shots), self._space)
        return self._values

    def gathers(self) -> Gathers:
        names = self._survey.recording.trace_names
        return {shot: {name: self._values[name][shot] for name in names} for shot in self._kept}


class _InFile(Collector):
    """Each block writes its own region, and marks it."""

    def __init__(self, outputs: Sequence[Output], survey: Survey, kept: list[int], writer: ResultWriter) -> None:
        self._names = survey.recording.trace_names
        self._kept = kept
        self.observers = outputs
        self.block_writer = self._writer = writer

    def unfinished(self, blocks: list[Block]) -> list[Block]:
        finished = self._writer.finished_blocks()
        return [block for block in blocks if block.number not in finished]

    def add(self, outcome: Outcome) -> None:
        pass

    def finish(self, tasks: Tasks) -> dict[str, Any]:
        return {}

    def gathers(self) -> Gathers:
        return _StoredGathers(self._writer, self._kept, self._names)


@dataclass(frozen=True)
class _StoredGathers(Mapping[int, Mapping[str, Floats]]):
    """They are read one at a time, since each may be large."""

    writer: ResultWriter
    shots: list[int]
    names: list[str]

    def __getitem__(self, shot: int) -> Mapping[str, Floats]:
        return {name: self.writer.read(name, shot) for name in self.names}

    def __iter__(self) -> Iterator[int]:
        return iter(self.shots)

    def __len__(self) -> int:
        return len(self.shots)


def shots_by_number(numbers: list[int]) -> str:
    return ("shots " if len(numbers) > 1 else "shot ") + ", ".join(map(str, numbers))


def trace_groups(recording: Recording) -> dict[str, list[str]]:
    """The traces whose errors are judged together, by the name of that error.

    Those are the components of a solid's motion, since symmetry may silence one, whose own error then means nothing.
    """
    vectors = vector_traces(recording.trace_names) if recording.components else {}
    in_vectors = {name for names in vectors.values() for name in names}
    return {name: [name] for name in recording.trace_names if name not in in_vectors} | vectors


def gather_errors(measured: Mapping[str, list[float]], recording: Recording) -> list[float]:
    """The errors of the traces, among all that a check has measured."""
    return [error for name in trace_groups(recording) for error in measured.get(name, ())]


def joined(result: xr.Dataset, names: list[str]) -> Floats:
    """These traces, one after the other along the time axis."""
    return np.concatenate([result[name].values for name in names], axis=-1)


def _errors_by_trace(traces: Floats, reference: Floats) -> Floats:
    """Each against its own size, so that a loud one hides none. One that no wave has reached counts as silent."""
    traces = np.nan_to_num(traces)  # where receivers have left the domain
    reference = np.nan_to_num(reference)
    sizes = np.linalg.norm(reference, axis=2)
    sizes = np.maximum(sizes, _SILENT * sizes.max(axis=1, keepdims=True))
    return np.asarray(np.linalg.norm(traces - reference, axis=2) / np.where(sizes, sizes, 1.0))
