"""One race for every medium: our survey from nothing, a further shot of ours, and the best that each rival can do."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cem_pipeline as cem
from benchmarks.bench import Bench, folder_bytes
from benchmarks.case import ABSURD_ERROR, Case, Row, relative
from benchmarks.media.experiment import Experiment, gather
from cem_pipeline.support.arrays import Floats

ADEQUATE = 0.02  # the trace error that a rival is allowed, even where ours is smaller

_TINY_SHARE = 16  # of the shots and receivers, one in so many is kept


@dataclass(frozen=True)
class Course:
    """The one shot on which both sides' errors are measured."""

    bench: Bench
    experiment: Experiment
    medium: cem.Medium
    source: Floats
    receivers: Floats
    times: Floats
    fine_gather: Floats


Rival = Callable[[Course], Row]  # it gives `rival`, `setting`, `rival_shot` and `rival_error`


@dataclass(frozen=True)
class Solves:
    """Two solves that differ only in their number of shots, which tells the cost of a further shot."""

    few: int
    many: int
    receivers: int  # enough that the shots are stepped, and not the receivers
    repeats: int = 2  # the first may also fill the store's cache

    def measure(self, bench: Bench, experiment: Experiment, folder: Path, solve: Mapping[str, str]) -> Row:
        seconds = {}
        for shots in (self.many, self.few):  # in this order, so that both find the same cache
            workflow = experiment.workflow(folder, _count(bench, shots), _count(bench, self.receivers), solve=solve)
            runs = [bench.cem("solve", workflow, overwrite=True) for _ in range(bench.size(self.repeats, 1))]
            seconds[shots] = min(run.seconds for run in runs)
        few = _count(bench, self.few)
        many = _count(bench, self.many)
        difference = seconds[self.many] - seconds[self.few]
        # If noise hides the difference, the longer solve is charged in full.
        shot = difference / (many - few) if difference > 0 else seconds[self.many] / many
        return {
            "shot": shot,
            "few": few,
            "few_seconds": seconds[self.few],
            "many": many,
            "many_seconds": seconds[self.many],
        }


@dataclass(frozen=True)
class Race:
    title: str
    experiment: Callable[[Bench], Experiment]
    solves: Solves
    rivals: Sequence[Rival]
    shots: int = 128
    receivers: int = 128
    solve: dict[str, Any] = field(default_factory=lambda: {"integrator": "implicit"})

    def case(self, name: str, minutes: int) -> Case:
        return Case(name, self.title, minutes, self.measure, limits={"error": ABSURD_ERROR})

    def measure(self, bench: Bench) -> Iterator[Row]:
        """A row for each rival, or our figures alone where nothing is timed."""
        experiment = self.experiment(bench)
        ours, course = self._run_ours(bench, experiment)
        if not bench.is_timed:
            yield ours
            return
        print(" ", ours, flush=True)
        for rival in self.rivals:
            yield ours | rival(course)

    def _run_ours(self, bench: Bench, experiment: Experiment) -> tuple[Row, Course]:
        folder = bench.folder()
        shots = _count(bench, self.shots)
        receivers = _count(bench, self.receivers)
        survey = bench.cem("run", experiment.workflow(folder, shots, receivers, solve=self.solve))
        store_bytes = folder_bytes(folder / "basis.zarr")
        middle = shots // 2
        with cem.open_result(folder / "result.zarr") as result:
            our_gather = gather(result, middle)
            times = result.trace_time.values
            attributes = result.attrs

        further = self.solves.measure(bench, experiment, folder, self.solve)

        source = experiment.sources(shots)[middle]
        workflow = experiment.workflow(folder, source[None], receivers, solve={"scheme": "fine"})
        fine = bench.cem("solve", workflow, overwrite=True)
        with cem.open_result(folder / "result.zarr") as result:
            fine_gather = gather(result)

        ours = {
            "title": self.title,
            "shots": shots,
            "receivers": receivers,
            "traces": len(our_gather) * receivers,
            "unknowns": attributes["unknowns"],
            "store": store_bytes,
            "error": relative(our_gather, fine_gather),
            "grid_error": attributes["grid_error"],
            "survey": survey.seconds,
            "memory": survey.total_bytes,
            "fine_seconds": fine.seconds,
        }
        medium = cem.load_workflow(workflow).medium
        course = Course(bench, experiment, medium, source, experiment.receivers(receivers), times, fine_gather)
        return ours | further, course


def _count(bench: Bench, full: int) -> int:
    return bench.size(full, max(full // _TINY_SHARE, 1))
