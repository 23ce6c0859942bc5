"""Each rival's best use of the machine: its cheapest adequate setting, with a shot on each core or with threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.case import Row, relative
from benchmarks.race import ADEQUATE, Course, Solves
from cem_pipeline.support.arrays import Floats

_WORK_MARGIN = 1.3  # a setting with this much more work than an adequate one cannot be quicker


@dataclass(frozen=True)
class Setting:
    share: float = 1.0  # of our cells along each axis
    order: int = 2
    precision: str = "float32"
    step_share: float = 1.0  # of the longest stable step. Errors in time would hide the gain of a high order
    sponge: float = 0.0  # its thickness, over the width of the medium
    strength: float = 0.0  # of the sponge

    def cells(self, course: Course) -> tuple[int, ...]:
        return tuple(round(self.share * (1 + 2 * self.sponge) * count) for count in course.experiment.cells)

    def work(self, course: Course) -> float:
        cells = self.cells(course)
        steps = self.share / self.step_share
        return float(np.prod(cells) * steps * self.order**0.5 * np.dtype(self.precision).itemsize)

    def describe(self, course: Course) -> str:
        cells = self.cells(course)
        parts = [f"{cells[0]:,}{'²' if len(cells) == 2 else '³'} cells", f"order {self.order}", self.precision]
        if self.step_share < 1:
            parts.append(f"{self.step_share:g} of the longest step")
        if self.sponge:
            thickness = round(self.sponge * self.share * course.experiment.cells[0])
            parts.append(f"with a sponge of {thickness} cells and strength {self.strength:g}")
        return ", ".join(parts)


@dataclass(frozen=True)
class Trial:
    setting: Setting
    gather: Floats
    seconds: float  # for each shot, with a shot on each core


@dataclass(frozen=True)
class Devito:
    """At order 2 on our cells it solves our lumped fine grid, so that is the reference for both."""

    settings: Sequence[Setting]

    def __call__(self, course: Course) -> Row:
        from benchmarks.rivals.finite_differences import Problem, Solver

        solvers: dict[Setting, Any] = {}

        def attempt(setting: Setting) -> Trial:
            problem = Problem(
                kappa=course.medium.kappa,
                rho=course.medium.rho,
                extent=tuple(np.multiply(course.experiment.spacing, course.experiment.cells)),
                source=tuple(course.source),
                width=course.experiment.shape.get("width"),
                wavelet=course.experiment.wavelet,
                receivers=course.receivers,
                times=course.times,
            )
            if setting.sponge:
                problem = problem.with_sponge(setting.sponge, setting.strength)
            precision = np.dtype(setting.precision).type
            solvers[setting] = Solver(problem, setting.cells(course), setting.order, precision, setting.step_share)
            traces, seconds = solvers[setting].shoot()
            return Trial(setting, traces[None], seconds)

        best, row = cheapest("Devito", course, self.settings, attempt, course.fine_gather)
        return row | {"rival_shot": min(best.seconds, solvers[best.setting].least_seconds())}


@dataclass(frozen=True)
class Deepwave:
    """It draws cracks differently from our grid, so its reference is its own answer at order 2 on our cells."""

    settings: Sequence[Setting]

    def __call__(self, course: Course) -> Row:
        def attempt(setting: Setting) -> Trial:
            return same_grid if setting == Setting() else deepwave_trial(course, setting)

        same_grid = deepwave_trial(course, Setting())
        best, row = cheapest("Deepwave", course, [*self.settings, Setting()], attempt, same_grid.gather)
        if best is same_grid:
            row["rival_error"] = "It is its own reference"
        return row | {"rival_shot": best.seconds}


@dataclass(frozen=True)
class ImplicitFineGrid:
    """Our own fine grid, whose implicit steps need not shrink with the contrast. Its set-up is not charged."""

    solves: Solves

    def __call__(self, course: Course) -> Row:
        solve = {"scheme": "fine", "integrator": "implicit"}
        further = self.solves.measure(course.bench, course.experiment, course.bench.folder(), solve)
        return {
            "rival": "Our implicit fine grid",
            "setting": "the same cells",
            "rival_shot": further["shot"],
            "rival_error": "It is the reference",
            "rival_solves": further,
        }


def deepwave_trial(course: Course, setting: Setting) -> Trial:
    from benchmarks.rivals.elastic_differences import Problem, Solver

    experiment = course.experiment
    force = tuple(experiment.shape["force"].get(axis, 0.0) for axis in experiment.dims)
    problem = Problem(
        **experiment.arrays,
        spacing=experiment.spacing,
        source=tuple(course.source),
        force=force,
        wavelet=experiment.wavelet,
        receivers=course.receivers,
        times=course.times,
    )
    traces, seconds = Solver(problem, setting.cells(course), setting.order).shoot()
    return Trial(setting, np.stack([traces[name] for name in sorted(traces)]), seconds)


def cheapest(
    rival: str, course: Course, settings: Sequence[Setting], attempt: Callable[[Setting], Trial], reference: Floats
) -> tuple[Trial, Row]:
    """Try the settings by rising work, and return the quickest adequate one with its figures.

    If none is adequate, the rival gets the most accurate, and the tables say so beside its name.
    """
    errors: dict[Setting, float] = {}
    trials = []
    adequate: list[Trial] = []
    for setting in sorted(settings, key=lambda setting: setting.work(course)):
        if adequate and setting.work(course) > _WORK_MARGIN * adequate[0].setting.work(course):
            break
        if any(replace(setting, strength=0) == replace(found.setting, strength=0) for found in adequate):
            continue  # it costs the same
        trial = attempt(setting)
        trials.append(trial)
        errors[setting] = relative(trial.gather, reference)
        print(f"    {setting.describe(course)}: {trial.seconds:.3g} s, {errors[setting]:.2%} off", flush=True)
        if errors[setting] <= ADEQUATE:
            adequate.append(trial)
    if adequate:
        best = min(adequate, key=lambda trial: trial.seconds)
    else:
        best = min(trials, key=lambda trial: errors[trial.setting])
    return best, {
        "rival": rival if adequate else f"{rival}, not within {ADEQUATE:.0%}",
        "setting": best.setting.describe(course),
        "rival_error": errors[best.setting],
        "tried": {setting.describe(course): error for setting, error in errors.items()},
    }
