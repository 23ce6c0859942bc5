"""All the warnings about one survey."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cem_pipeline.model.accuracy.estimates import grid_error
from cem_pipeline.model.accuracy.paths import sample_paths
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.integrators.integrator import Doubts
from cem_pipeline.online.surveys.judging.resolution import judge_resolution
from cem_pipeline.online.surveys.judging.rounding import judge_rounding
from cem_pipeline.online.surveys.judging.sides import judge_sides
from cem_pipeline.online.surveys.judging.sources import judge_sources, sampled_lines
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.online.surveys.strategy import Strategy
from cem_pipeline.support.errors import AccuracyWarning
from cem_pipeline.support.progress import log

_USUAL = 2e-3
_HARMFUL = 0.01
_HARMFUL_NOISE = 0.03

_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


@contextmanager
def saying_once() -> Iterator[None]:
    """For a survey that is judged both before its basis is built and after, when the strategy may be another."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)


def judge(problem: Problem, survey: Survey, strategy: Strategy) -> float:
    """Warn, and return the grid's estimated error."""
    medium = problem.domain.medium
    paths, has_sponge = sample_paths(medium, survey), problem.manifest is not None and strategy.band is None
    error, lines = grid_error(paths, medium.grid, medium.mass), sampled_lines(survey, medium.grid)
    found = [
        *judge_sources(problem.domain, survey, lines),
        *judge_resolution(problem, survey, paths, error),
        judge_rounding(medium, problem.manifest is not None),
        *judge_sides(problem.domain, paths, frequency_band(survey.shots), has_sponge),
    ]
    for message in _unsaid(found):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    for note in _unsaid(_surprises(survey, all(inside.all() for _, inside in lines))):
        log.info("%s", note)
    return error


def _unsaid(messages: Iterable[str | None]) -> list[str]:
    said = _said.get()
    new = [message for message in dict.fromkeys(messages) if message and message not in (said or ())]
    if said is not None:
        said.update(new)
    return new


def _surprises(survey: Survey, are_receivers_inside: bool) -> Iterator[str]:
    """What is recorded rightly, but may not be expected."""
    band, times = frequency_band(survey.shots), survey.recording.trace_times
    if band and times.size > 1 and times[1] > 0.5 / band.top * (1 + 1e-9):
        yield f"Traces sampled at {times[1]:g} alias the wavelet; a trace_interval of {0.5 / band.top:.3g} would not"
    if not are_receivers_inside:
        yield "Some receivers leave the domain as they follow the shots; their traces are NaN"


def judge_steps(strategy: Strategy, doubts: Doubts) -> None:
    """Say what implicit steps have left out."""
    found = []
    if strategy.is_rough:
        cause = (
            f"keep frequencies up to {strategy.band:.3g}, and leave out the higher ones that a jump or initial data "
            f"excites: about {doubts.beyond_band:.2%} of a shot"
        )
        found.append((doubts.beyond_band, cause, 'integrator = "leapfrog" keeps them all'))
    exactly = 'scheme = "fine" drops nothing, nor does integrator = "modal" without absorbing sides'
    if doubts.dropping > _USUAL:
        found.append((doubts.dropping, f"drop entries that may change this run by {doubts.dropping:.1%}", exactly))
    if _HARMFUL_NOISE < doubts.noise < math.inf:
        cause = f"drop entries that may be {min(doubts.noise, 1):.0%} or more of traces so much quieter than the wave"
        found.append((doubts.noise, cause, exactly))
    for share, cause, remedy in found:
        if share > _HARMFUL:
            warnings.warn(f"the implicit steps {cause}. {remedy}", AccuracyWarning, stacklevel=2)
        else:
            log.info("The implicit steps %s", cause)


def estimated_grid_error(medium: Medium, survey: Survey) -> float:
    return grid_error(sample_paths(medium, survey), medium.grid, medium.mass)
