"""What a simulation or a gradient would do, told before its basis is built."""

from dataclasses import dataclass

import numpy as np

from cem_pipeline.model.methods import Options
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.model.shapes import Point
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import Survey, make_survey
from cem_pipeline.model.wavelets import Ricker
from cem_pipeline.online.diagnostics.diagnose import diagnose, warn_of
from cem_pipeline.online.diagnostics.estimates import Estimator
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.online.survey.placement import Candidate
from cem_pipeline.online.survey.planner import Planner
from cem_pipeline.online.survey.product import Product
from cem_pipeline.results.writer import Identity, ResultWriter
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location
from cem_pipeline.support.progress import log

_TYPICAL_PEAK = 0.2  # of the top of a basis's spectrum
_TYPICAL_PERIODS = 20


@dataclass(frozen=True)
class SolvePlan:
    """What a solve has left to do. The memory, the disk and the time are projections.

    Attributes
    ----------
    integrator : str or None
        The integrator that would run, or None if the result is up to date.
    tasks : int
        The number of tasks: blocks of shots, and tiles that the store's cache lacks.
    workers : int
        The number of workers that would solve blocks at once.
    worker_memory : int
        The memory of the largest process, in bytes.
    disk : int
        The size of the result and of what the store's cache gains, in bytes.
    seconds : float
        The time of the whole solve.
    regions : int
        The number of parts into which the system would be split. With more than one, the workers share each block,
        and `worker_memory` is theirs alone.
    client_memory : int
        The memory of the process that starts the solve, in bytes.
    """

    integrator: str | None
    tasks: int
    workers: int
    worker_memory: int
    disk: int
    seconds: float
    regions: int = 1
    client_memory: int = 0


@dataclass(frozen=True)
class DryRun:
    outline: Outline
    product: Product
    options: Options

    @property
    def identity(self) -> Identity:
        identity = self.product.identity(self.outline, self.options, is_stored=True)
        assert identity is not None
        return identity

    def expected(self, pool: Pool) -> Candidate:
        """The candidate that would be tried first. It raises whatever would refuse the solve."""
        return Planner(self.product, Workload(self.outline, self.product.survey, self.options), pool).ranked()[0]

    def plan(self, location: Location, overwrite: bool, pool: Pool) -> SolvePlan:
        """It gives the survey's warnings too."""
        if ResultWriter(location, self.identity).is_finished(overwrite):
            return SolvePlan(None, 0, 0, 0, 0, 0.0)
        expected = self.expected(pool)
        warn_of(self._diagnose(expected))
        preparation = expected.cost.preparation
        return SolvePlan(
            integrator=expected.plan.integrator,
            tasks=expected.plan.cut.count(self.product.survey) + preparation.tasks,
            workers=expected.workers or 1,
            worker_memory=int(expected.largest_memory),
            disk=int(self.product.nbytes + preparation.disk),
            seconds=expected.seconds,
            regions=expected.plan.regions,
            client_memory=int(expected.client_memory),
        )

    def foresee(self, location: Location, overwrite: bool, pool: Pool, warns: bool) -> None:
        """Whatever would stop the solve, or cast doubt on it, does so now."""
        writer = ResultWriter(location, self.identity)
        if writer.is_finished(overwrite):
            return
        writer.require_room(self.product.nbytes)
        expected = self.expected(pool)
        for doubt in self._diagnose(expected) if warns else []:
            log.info("A cautious estimate before the run, which will be made again from the traces: %s", doubt)

    def warn_if_refused(self, pool: Pool) -> None:
        try:
            self.expected(pool)
        except InputError as refusal:
            where = "this machine" if pool.is_embedded else "this cluster"
            log.warning("%s could not solve with the basis that is about to be built: %s", where, refusal)

    def _diagnose(self, expected: Candidate) -> list[str]:
        """Give the warnings that are sure, and return those of the cautious estimates."""
        estimator = Estimator(self.outline, self.product.survey)
        diagnose(estimator, expected.plan.method.absorber)
        return estimator.estimates(None).warnings


def typical_survey(outline: Outline) -> Survey:
    """One shot and one receiver, to stand in for a survey that is not known yet."""
    medium = outline.domain.medium
    grid = medium.grid
    middle = {axis: float(grid.centres(axis).mean()) for axis in grid.dims}
    peak = _TYPICAL_PEAK * outline.bulk_frequency
    force = None
    if isinstance(medium, Solid):  # whose middle may be a void
        cells = np.argwhere(medium.fields["density"])
        middle = {axis: float(grid.centres(axis)[i]) for axis, i in zip(grid.dims, cells[len(cells) // 2], strict=True)}
        force = {medium.components[0]: 1.0}
    shot = Shot(Point(middle, force=force), Ricker(peak))
    return make_survey(medium, shot, Receivers(middle), _TYPICAL_PERIODS / peak, None, None)
