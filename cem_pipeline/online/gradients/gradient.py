"""A gradient, as a product of the survey runner."""

import hashlib
import json
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import xarray as xr
from scipy import ndimage

from cem_pipeline.model.accuracy.spectrum import telling_shots
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.methods import BASIS_IMPLICIT, GRID_IMPLICIT, SOLID_GRID_IMPLICIT, Method, Options
from cem_pipeline.model.receivers import receiver_points
from cem_pipeline.model.shot import source_position
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import Band, Survey, frequency_band
from cem_pipeline.model.wavelets import TOP_OVER_PEAK
from cem_pipeline.online.diagnostics.estimates import Estimates, Gathers
from cem_pipeline.online.gradients.doubts import other_units, report_scales, shallow_points, weak_residual
from cem_pipeline.online.gradients.imaging import CellImaging, Imaging, SolidCellImaging
from cem_pipeline.online.gradients.misfit import Misfit
from cem_pipeline.online.gradients.mode_imaging import ModeImaging
from cem_pipeline.online.gradients.observed import Observed
from cem_pipeline.online.outputs.correlations import Correlations, Total
from cem_pipeline.online.plans.cuts import Block, Cut, even_share
from cem_pipeline.online.plans.implicit_plans import ImplicitPlan
from cem_pipeline.online.plans.plan import CELL_BYTES, Cost
from cem_pipeline.online.plans.registry import AnyPlan, plans_for_gradients
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.online.survey.blocks import Outcome
from cem_pipeline.online.survey.product import Collector, Product, Reruns, Tasks
from cem_pipeline.physics.acoustic.derivatives import PARAMETERS, Kinds, logarithmic_scales, medium_derivatives
from cem_pipeline.physics.elastic.solid_derivatives import SolidKinds, field_scales, solid_derivatives
from cem_pipeline.releases import gradient_fingerprints
from cem_pipeline.results.files import PROGRESS
from cem_pipeline.results.writer import Identity, ResultWriter
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.arrays import Mask
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import memory_limit
from cem_pipeline.support.progress import log

IMAGINGS: dict[Method, type[Imaging]] = {
    BASIS_IMPLICIT: ModeImaging,
    GRID_IMPLICIT: CellImaging,
    SOLID_GRID_IMPLICIT: SolidCellImaging,
}

_OVER_FORWARD = 2.6  # the work of a block, over that of a simulation's
_SUMS_WITH_PADS = 2.5  # times as many, since functions that reach a pad have more kinds
_HISTORY_SHARE = 1 / 3  # of a task's memory
_MACHINE_SHARE = 1 / 10  # and at most this much of the machine's
_SOURCE_COPIES = 3  # of each shot's adjoint sources
_FITTING_COPIES = 6  # of the one gather that is being fitted
_KEPT_COPIES = 3  # of the traces that the error estimates need, while the total is saved
_SAVING_SHARE = 0.05  # of the time, at most


@dataclass(frozen=True)
class Gradient(Product):
    medium: Medium
    survey: Survey  # of the state's traces alone
    misfit: Misfit

    remedy = "Rebuild with more layers or modes"

    @property
    def variables(self) -> Mapping[str, tuple[str, ...]]:
        by_shot = dict.fromkeys(["misfit", *["scale"] * self.misfit.fits_scale], ("shot",))
        return {f"gradient_{name}": self.medium.grid.dims for name in self._parameters} | by_shot

    @property
    def nbytes(self) -> int:
        return len(self._parameters) * self.medium.kappa.nbytes

    @property
    def _parameters(self) -> Collection[str]:
        return self.medium.fields if isinstance(self.medium, Solid) else PARAMETERS

    @cached_property
    def _kept_shots(self) -> int:
        return len(telling_shots(self.survey.shots))

    def identity(self, outline: Outline, options: Options, is_stored: bool) -> Identity | None:
        if not is_stored:
            return None  # which spares reading all the observed data twice
        if self.misfit.function is not None:
            raise InputError("a gradient of your own function cannot tell whether it is up to date; give no path")
        misfit = self.misfit
        data = [*self._digest(misfit.observed), misfit.given]
        if misfit.reference or misfit.fits_scale:
            data += [*self._digest(misfit.reference), *self._digest(misfit.reference_simulated), misfit.fits_scale]
        return Identity(*gradient_fingerprints(outline.model, self.survey, options, *data))

    def _digest(self, observed: Observed | None) -> tuple[object, object]:
        """What stands for the traces and for their times."""
        digest = hashlib.sha256()
        if observed:
            for shot in range(len(self.survey.shots)):
                for values in observed.content(shot):
                    digest.update(values.tobytes())
        return digest.hexdigest(), observed.times if observed else None

    def frame(self, frame: xr.Dataset) -> xr.Dataset:
        return frame.drop_dims("trace_time")

    def plans(self, workload: Workload[Outline]) -> list[type[AnyPlan]]:
        return plans_for_gradients(workload.outline)

    def cuts(self, plan: AnyPlan, workload: Workload[Outline], pool: Pool, workers: int) -> list[AnyPlan]:
        if cast(ImplicitPlan[Any, Any], plan).is_broadband:
            raise InputError("a gradient needs sources with smooth wavelets, and no initial data; taper or delay them")
        room = min(_MACHINE_SHARE * memory_limit(), _HISTORY_SHARE * pool.memory_per_task(workers))
        widest = max(1, min(IMAGINGS[plan.method].widest_block, int(room / _kept_bytes(plan, workload))))
        return [replace(plan, cut=Cut(even_share(len(self.survey.shots), widest, workers)))]

    def cost(self, workload: Workload[Outline], plan: AnyPlan) -> Cost:
        cost = plan.cost(workload)
        imaging = IMAGINGS[plan.method]
        sums = imaging.sum_bytes * workload.outline.dimension * (_SUMS_WITH_PADS if workload.outline.pad_cells else 1)
        shared = cost.preparation.work + workload.outline.cells * imaging.cell_work
        rest_of_medium = CELL_BYTES * (workload.outline.cells - plan.held_cells(workload))
        gather = 8 * self.survey.recording.trace_count * max(workload.samples, self.misfit.observed_samples)
        of_block = plan.cut.shots * _kept_bytes(plan, workload) + _FITTING_COPIES * gather
        of_data = self.misfit.nbytes + _KEPT_COPIES * self._kept_shots * gather
        return replace(
            cost,
            block=_OVER_FORWARD * cost.block,
            region_work=2 * cost.region_work,
            memory=cost.memory + of_block + sums + rest_of_medium,
            client_memory=cost.client_memory + of_data + 2 * sums + rest_of_medium,
            preparation=replace(cost.preparation, work=shared),
        )

    def describe(self, plan: AnyPlan) -> str:
        return f"Gradient: {_steps(plan, self.survey)} implicit steps each way, {plan.cut.shots} shots at a time"

    def collector(self, space: Space, plan: AnyPlan, writer: ResultWriter | None, kept: list[int]) -> Collector:
        top = cast(ImplicitPlan[Any, Any], plan).band
        band = frequency_band(self.survey.shots) or Band(top / TOP_OVER_PEAK, top)
        kinds: Kinds | SolidKinds = SolidKinds(self.survey.losses, space.domain.is_damped)
        if not space.domain.is_solid:
            kinds = Kinds.of(space.domain, self.survey.losses, *band, self.survey.recording.end)
        misfit = replace(self.misfit, kept=set(kept))
        imaging = IMAGINGS[plan.method](space, plan, kinds)
        return _Summing(misfit, self.survey.recording.trace_names, space, kinds, imaging, writer)

    def doubts(self, estimates: Estimates, gathers: Gathers) -> list[str]:
        own = [other_units(self.misfit, gathers)]
        if estimates.basis:
            own.append(weak_residual(self.misfit, estimates, gathers))
            own.append(shallow_points(self.medium, self.survey, list(gathers)))
        return [*estimates.warnings, *filter(None, own)]

    def is_checked(self, result: xr.Dataset, numbers: list[int]) -> bool:
        return bool(json.loads(result.attrs.get("check", "{}")).get("shots") == numbers)

    def measure_errors(self, result: xr.Dataset, numbers: list[int], reruns: Reruns) -> dict[str, object]:
        """The errors are those of the derivatives by the logarithms, so that units and fast cells set no weights."""
        log.info("Checking the gradient of shots %s on the fine grid", ", ".join(map(str, numbers)))
        survey = replace(self.survey, shots=[self.survey.shots[number] for number in numbers])
        some = Gradient(self.medium, survey, self.misfit.of_shots(numbers))
        ours = reruns.in_space(reruns.space, some)
        if some.misfit.reference_simulated:  # the fine grid does not make the error that those correct
            some = replace(some, misfit=replace(some.misfit, reference=None, reference_simulated=None))
        fine = reruns.in_space(reruns.space.on_fine_grid(), some)
        away = _away_from_points(self.medium, survey)
        errors = {}
        medium = self.medium
        scales = field_scales(medium.fields) if isinstance(medium, Solid) else logarithmic_scales(medium)
        for parameter, scale in scales.items():
            name = f"gradient_{parameter}"
            reference = (fine[name].values * scale)[away]
            difference = (ours[name].values * scale)[away] - reference
            errors[name] = float(np.linalg.norm(difference) / (np.linalg.norm(reference) or 1.0))
        return {"check": json.dumps({"shots": numbers, **errors}), "check_error": max(errors.values())}

    def report_errors(self, result: xr.Dataset) -> None:
        found = (f"{name} {error:.2%}" for name, error in json.loads(result.attrs["check"]).items() if name != "shots")
        log.info("Errors against the fine grid, away from sources and receivers: %s", ", ".join(found))


class _Summing(Collector):
    """It sums the blocks' correlations. With a writer it saves the total now and then, so that a rerun carries on."""

    def __init__(
        self,
        misfit: Misfit,
        names: list[str],
        space: Space,
        kinds: Kinds | SolidKinds,
        imaging: Imaging,
        writer: ResultWriter | None,
    ) -> None:
        self.observers = [Correlations(imaging.correlate, kinds)]
        self._misfit = misfit
        self._names = names
        self._space = space
        self._imaging = imaging
        self._writer = writer
        self._file = writer.draft / PROGRESS / "sums.npz" if writer else None
        self._total = Total.from_bytes(self._file.read() if self._file else None, imaging.stamp)
        self._next_saving = 0.0
        self._blocks: list[Block] = []

    def unfinished(self, blocks: list[Block]) -> list[Block]:
        self._blocks = blocks
        return [block for block in blocks if block.shots.start not in self._total.fits]

    def with_data(self, arguments: list[tuple[Block, Any]]) -> Iterator[tuple[Any, ...]]:
        for block, shots in arguments:
            first = block.shots.start
            yield block, shots, self._misfit.of_shots(list(range(first, first + len(shots))))

    def add(self, outcome: Outcome) -> None:
        for (shots, _), (sums,) in outcome.pieces:
            self._total.add(sums, shots.start)
        now = time.monotonic()
        if self._writer and self._file and now >= self._next_saving:
            self._file.write(self._total.to_bytes(self._imaging.stamp))
            self._writer.mark_finished(outcome.block.number)  # any mark makes the draft one to resume
            self._next_saving = now + (time.monotonic() - now) / _SAVING_SHARE

    def finish(self, tasks: Tasks) -> dict[str, Any]:
        domain = self._space.domain
        sums = self._imaging.on_cells(self._total, tasks)
        derivatives = (solid_derivatives if domain.is_solid else medium_derivatives)(domain, sums)
        if self._writer:
            for block in self._blocks:
                self._writer.mark_finished(block.number)
        values = {f"gradient_{name}": derivative for name, derivative in derivatives.items()}
        fits = self._total.as_sums().fits
        if self._misfit.fits_scale:
            values["scale"] = np.array([fit.scale for fit in fits])
            report_scales(fits)
        return values | {"misfit": np.array([fit.misfit for fit in fits])}

    def gathers(self) -> Gathers:
        names = self._names
        kept = {shot: fit.traces for shot, fit in self._total.fits.items() if fit.traces is not None}
        return {shot: dict(zip(names, np.split(traces, len(names)), strict=True)) for shot, traces in kept.items()}


def _steps(plan: AnyPlan, survey: Survey) -> int:
    return cast(ImplicitPlan[Any, Any], plan).laguerre(survey.recording.end).steps


def _kept_bytes(plan: AnyPlan, workload: Workload[Outline]) -> float:
    """The memory of one shot's forward and adjoint waves, and of its adjoint sources at the samples and the steps."""
    steps = _steps(plan, workload.survey)
    waves = (4 + IMAGINGS[plan.method].adjoint_bytes) * workload.outline.dimension * steps
    return waves + 8 * _SOURCE_COPIES * workload.readings * (workload.samples + steps)


def _away_from_points(medium: Medium, survey: Survey) -> Mask:
    """The cells that are a shortest wavelength from all points, if any is. A point has a peak that no basis holds."""
    grid = medium.grid
    is_free = np.ones(grid.shape, bool)
    assert survey.recording.receivers
    for shot in survey.shots:
        points, inside = receiver_points(survey.recording.receivers, shot, grid)
        places = (np.vstack([points[inside], source_position(shot, grid)]) - grid.origin) / grid.spacing
        is_free[*places[~np.isnan(places[:, 0])].clip(0, np.array(grid.shape) - 1).astype(int).T] = False
    distances = ndimage.distance_transform_edt(is_free, grid.spacing)
    band = frequency_band(survey.shots)
    wavelength = np.median(medium.speed) / band.top if band else 0.0
    return np.asarray(distances >= min(wavelength, distances.max() / 2))
