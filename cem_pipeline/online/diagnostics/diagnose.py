"""All the warnings about one survey."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cem_pipeline.model.methods import Absorber
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import frequency_band
from cem_pipeline.online.diagnostics.boundary_checks import check_boundaries
from cem_pipeline.online.diagnostics.estimates import NEAR_FIELD, PROMISED, Estimator
from cem_pipeline.online.diagnostics.resolution_checks import check_resolution
from cem_pipeline.online.diagnostics.solid_checks import closed_crack, hinges
from cem_pipeline.online.diagnostics.source_checks import check_sources, sampled_lines
from cem_pipeline.online.integrators.integrator import StepErrors
from cem_pipeline.support.errors import AccuracyWarning
from cem_pipeline.support.progress import log

_USUAL_DROPPING = 2e-3  # of which nothing is said
_HARMFUL = 0.01  # from which it is a warning, and not a note
_HARMFUL_NOISE = 0.03
_DROPS_NOTHING = 'scheme = "fine" drops nothing, nor does integrator = "modal" without absorbing boundaries'
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


@contextmanager
def saying_once() -> Iterator[None]:
    """For a survey that is diagnosed both before its basis is built and after, when the plan may be another."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)


def diagnose(estimator: Estimator, absorber: Absorber | None) -> None:
    """Warn of all that the inputs show."""
    domain = estimator.outline.domain
    survey = estimator.survey
    lines = sampled_lines(survey, domain.medium.grid)
    found = [*check_sources(domain, survey, lines), *check_resolution(estimator)]
    if absorber and domain.is_damped:
        found += check_boundaries(domain, survey, estimator.expected, Absorber.LAYER if domain.is_solid else absorber)
    if isinstance(domain.medium, Solid):
        found.append(closed_crack(domain.medium))
    warn_of(found)
    for note in _unsaid(_surprises(estimator, all(inside.all() for _, inside in lines))):
        log.info("%s", note)


def warn_of(messages: Iterable[str | None]) -> None:
    for message in _unsaid(messages):
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def warn_if_measured_far_off(errors: Iterable[float], reference: str, remedy: str) -> None:
    """A check may find more than the estimates did. `errors` are those of the checked gathers."""
    worst = max(errors, default=0.0)
    if worst > PROMISED:
        warn_of([f"the check finds the traces {worst:.1%} from those of {reference}. {remedy}"])


def report_step_errors(errors: StepErrors) -> None:
    """Say what implicit steps have left out, and which steady waves are in doubt."""
    if errors.resonances:
        others = f", as do {len(errors.resonances) - 1} more" * (len(errors.resonances) > 1)
        warn_of(
            [
                f"the frequency {min(errors.resonances):.6g} lies within 1% of a resonance of this closed and lossless "
                f"domain{others}. There the least error changes a steady wave greatly. Add the medium's attenuation"
            ]
        )
    if errors.unsettled > _HARMFUL:
        warn_of([f"a steady wave still changed by {errors.unsettled:.1%} when its run ended, since the medium rings"])
    if errors.band_limit:
        cause = (
            f"keep frequencies up to {errors.band_limit:.3g}, and leave out the higher ones that a jump or initial "
            f"data excites: about {errors.beyond_band:.2%} of a shot"
        )
        _report(errors.beyond_band, cause, 'integrator = "leapfrog" keeps them all')
    if errors.dropping > _USUAL_DROPPING:
        _report(errors.dropping, f"drop entries that may change this run by {errors.dropping:.1%}", _DROPS_NOTHING)
    if _HARMFUL_NOISE < errors.noise < math.inf:
        cause = f"drop entries that may be {min(errors.noise, 1):.0%} or more of traces so much quieter than the wave"
        _report(errors.noise, cause, _DROPS_NOTHING)


def _report(share: float, cause: str, remedy: str) -> None:
    if share > _HARMFUL:
        warnings.warn(f"the implicit steps {cause}. {remedy}", AccuracyWarning, stacklevel=3)
    else:
        log.info("The implicit steps %s", cause)


def _unsaid(messages: Iterable[str | None]) -> list[str]:
    said = _said.get()
    new = [message for message in dict.fromkeys(messages) if message and message not in (said or ())]
    if said is not None:
        said.update(new)
    return new


def _surprises(estimator: Estimator, are_receivers_inside: bool) -> Iterator[str | None]:
    """What is recorded rightly, but may not be expected."""
    survey = estimator.survey
    if estimator.has_near_receivers:
        yield (
            f"Some receivers lie within {NEAR_FIELD:g} cells of a point source, where its direct wave depends on the "
            "size of the cells. The estimated errors leave that out"
        )
    band = frequency_band(survey.shots)
    times = survey.recording.trace_times
    if band and times.size > 1 and times[1] > 0.5 / band.top * (1 + 1e-9):
        yield f"Traces sampled at {times[1]:g} alias the wavelet; a trace_interval of {0.5 / band.top:.3g} would not"
    medium = estimator.outline.domain.medium
    if isinstance(medium, Solid):
        yield hinges(medium)
    if not are_receivers_inside:
        yield "Some receivers leave the domain as they follow the shots; their traces are NaN"
