"""Which of a survey's counts is to blame for a refusal. It is found by planning again with each cut down in turn."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

from cem_pipeline.model.firing import Firing
from cem_pipeline.model.shot import Shot, term_count
from cem_pipeline.model.survey import FEWER_RECEIVERS, FEWER_SAMPLES, Survey, frequency_band

# No more than these are ever blamed.
_USUAL_SAMPLES = 1000
_USUAL_RECEIVERS = 100
_USUAL_PERIODS = 1000


class _Excess(NamedTuple):
    advice: str
    removed_from: Callable[[Survey], Survey]


def advice_on_counts(survey: Survey, is_admitted: Callable[[Survey], bool]) -> str:
    """What to cut down in a survey that was refused. It is empty if no such change would be enough."""
    excesses = list(_excesses(survey))
    enough = [excess.advice for excess in excesses if is_admitted(excess.removed_from(survey))]
    if enough or len(excesses) < 2:
        return "; or ".join(enough)
    least = reduce(lambda smaller, excess: excess.removed_from(smaller), excesses, survey)
    return "; and ".join(excess.advice for excess in excesses) if is_admitted(least) else ""


def _excesses(survey: Survey) -> Iterator[_Excess]:
    recording = survey.recording
    samples = len(recording.trace_times)
    if samples > _USUAL_SAMPLES:
        fewer_times = _recording(trace_times=recording.trace_times[:: samples // _USUAL_SAMPLES])
        yield _Excess(f"each trace has {samples:,} samples, so {FEWER_SAMPLES}", fewer_times)
    band = frequency_band(survey.shots)
    periods = band.top * recording.end if band else 0.0
    if periods > _USUAL_PERIODS:
        advice = f"the run lasts {periods:,.0f} periods of the top frequency, so shorten end, or check its unit"
        yield _Excess(advice, partial(_shortened, _USUAL_PERIODS / periods))
    if recording.receivers and len(recording.receivers) > _USUAL_RECEIVERS:
        few = copy.copy(recording.receivers)
        few.at = {axis: column[:_USUAL_RECEIVERS] for axis, column in few.at.items()}
        yield _Excess(
            f"there are {len(recording.receivers):,} receivers, so {FEWER_RECEIVERS}", _recording(receivers=few)
        )
    if len(recording.snapshots) > 1:
        advice = f"there are {len(recording.snapshots):,} snapshots, so list fewer, or record maps"
        yield _Excess(advice, _recording(snapshots=recording.snapshots[-1:]))
    if recording.frequencies and len(recording.frequencies) > 1:
        advice = f"there are {len(recording.frequencies):,} frequencies, so split them among several runs"
        yield _Excess(advice, _recording(frequencies=recording.frequencies[-1:]))
    if recording.maps:
        yield _Excess("maps follow the whole run, so leave them out, or shorten end", _recording(maps=None))
    largest = max(survey.shots, key=term_count)
    if term_count(largest) > 1:
        terms = "transducer elements" if isinstance(largest.shape[0], Firing) else "different delays"
        advice = f"shot {survey.shots.index(largest)} has {term_count(largest):,} {terms}, so give it fewer"
        yield _Excess(advice, lambda survey: replace(survey, shots=list(map(_first_shape, survey.shots))))


def _recording(**changes: Any) -> Callable[[Survey], Survey]:
    return lambda survey: replace(survey, recording=replace(survey.recording, **changes))


def _shortened(share: float, survey: Survey) -> Survey:
    recording = survey.recording
    times = {name: share * getattr(recording, name) for name in ("end", "snapshots", "trace_times")}
    return _recording(**times)(survey)


def _first_shape(shot: Shot) -> Shot:
    if len(shot.shape) <= 1:
        return shot
    simpler = copy.copy(shot)
    simpler.shape = shot.shape[:1]
    return simpler
