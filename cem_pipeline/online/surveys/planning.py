"""Ranking the integrators that can solve a survey, by projected time. It needs no store, and computes no wave."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cem_pipeline.model.shot import has_initial_data
from cem_pipeline.model.survey import Survey
from cem_pipeline.model.wavelets import Delayed, Wavelet
from cem_pipeline.online.assembly.exact import SMALLER_OR_IMPLICIT
from cem_pipeline.online.assembly.stiffness import choose_octave
from cem_pipeline.online.integrators.implicit.band import needed_band
from cem_pipeline.online.integrators.implicit.integrator import SHOTS_AT_ONCE
from cem_pipeline.online.integrators.normal_modes import MOST_UNKNOWNS
from cem_pipeline.online.surveys.costs import Costs
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.online.surveys.strategy import Options, Strategy
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import memory_limit, require_memory, require_time

CLUSTER_SECONDS = 3.0  # to start the embedded one
_BLOCK_BYTES = 200 * 10**6
_BAND_OVER_SPECTRUM = 1.5
_FINE_MODAL_TOLERANCE = 1e-6
_FINE_MODAL_STEPS = 3000
_MOST_SAMPLES = 20_000
_WARPED_CELLS, _WARP_TOLERANCE = 20_000, 3e-4
_OPEN_TOLERANCE = 5e-3  # only a run's last waves lose that much, and a layer on a basis errs by as much
# The less exact an integrator is, the more it has to win by. So small problems always get the modes.
_MARGIN_SECONDS = {"modal": 0.0, "leapfrog": 1.5, "implicit": 3.0}
_ROUGH_MARGIN = 3.0
_SHORTER = "check the units of the medium and of the times, or use fewer shots or more workers"


@dataclass(frozen=True)
class Candidate:
    strategy: Strategy
    workers: int  # 0 if the blocks are solved in this process
    seconds: float
    worker_memory: float
    client_memory: float


def rank_candidates(problem: Problem, survey: Survey, options: Options, pool: Pool) -> list[Candidate]:
    """The best first. If none can be used, this raises the reason for the one most likely to serve."""
    if options.means_leapfrog:
        names = ["leapfrog"]
    elif options.integrator != "auto":
        names = [options.integrator]
        names += ["leapfrog"] * (names == ["modal"] and problem.domain.is_damped and problem.manifest is not None)
    else:
        names = ["modal"] * (problem.manifest is not None and not problem.domain.is_damped) + ["leapfrog"]
        names += ["implicit"] * (why_not_implicit(problem) is None)
    if survey.losses and problem.manifest:
        names = [_with_attenuation(problem, options)]
    if survey.recording.records_velocity and problem.scheme == "standard":
        raise InputError('the standard scheme\'s pressure has no gradient to read a velocity from; use "enriched"')
    costs, found = Costs(problem, survey, options), []
    require_memory("the traces and snapshots of one shot", costs.shot_bytes, advice="record fewer of them")
    for name in names:
        try:
            cuts = partial(_cuts, choose_strategy(name, problem, survey, options), survey, costs)
            found.append(best_place(cuts, costs, pool))
        except InputError:
            if name == names[-1] and not found:
                raise
    # On a basis only implicit steps have a perfectly matched layer, and that counts for more than time.
    has_sponge = problem.domain.is_damped and problem.manifest is not None
    return sorted(found, key=lambda each: (has_sponge and each.strategy.band is None, _handicapped(each)))


def project(strategy: Strategy, costs: Costs, pool: Pool, here: bool) -> Candidate:
    """A strategy's costs in this process or on the cluster. It is refused if it cannot fit or end there."""
    cost = costs.of(strategy)
    what = f"solving with {costs.dimension:,} unknowns and the {strategy.integrator} integrator"
    advice = "use fewer elements, modes or layers" if strategy.band else SMALLER_OR_IMPLICIT
    alone = cost.memory if here else cost.client_memory
    require_memory(what, max(alone, cost.client_memory), advice=advice if costs.has_basis else "")
    assembling = cost.shared_seconds / pool.slots()
    if here:
        seconds = cost.client_seconds + assembling + cost.start_seconds + cost.blocks * cost.block_seconds
        require_time(what, seconds, _SHORTER)
        return Candidate(strategy, 0, seconds, 0.0, max(cost.memory, cost.client_memory))
    workers = pool.slots_for(cost.memory)
    pool.require_room(f"each worker {what}", cost.memory, workers, advice)
    seconds = (
        cost.client_seconds + assembling + cost.start_seconds + math.ceil(cost.blocks / workers) * cost.block_seconds
    )
    require_time(f"{what} on {workers} workers", seconds, _SHORTER)
    return Candidate(strategy, workers, seconds + CLUSTER_SECONDS, cost.memory, cost.client_memory)


def best_place(cuts: Callable[[int], list[Strategy]], costs: Costs, pool: Pool) -> Candidate:
    """The quickest of the `cuts` for a number of workers, in this process or on the cluster."""
    # On one machine the dense products of the other integrators already use every core.
    spreads = pool.slots() > 1 and (cuts(1)[0].band is not None or not costs.has_basis)
    found = []
    for here in [False] * (spreads or not pool.is_embedded) + [True] * pool.is_embedded:
        for strategy in cuts(1 if here else pool.slots()):
            try:
                found.append(project(strategy, costs, pool, here))
            except InputError as error:
                refusal = error
    if not found:
        raise refusal
    return min(found, key=lambda candidate: candidate.seconds)


def choose_strategy(name: str, problem: Problem, survey: Survey, options: Options) -> Strategy:
    strategy, is_fine = Strategy(name, options.near_source, block=1), problem.manifest is None
    if survey.recording.records_velocity:
        strategy = replace(strategy, oversampling=_oversampling(problem, survey))
    if name == "leapfrog":
        is_free = is_fine and problem.dimension >= _WARPED_CELLS and not options.means_leapfrog
        return replace(strategy, warp=_band_to_warp(survey)) if is_free else strategy
    if name == "modal" and not is_fine and not problem.domain.is_damped:
        if problem.dimension > MOST_UNKNOWNS and not problem.has_modes:
            raise InputError(
                f"the modal integrator cannot diagonalise {problem.dimension:,} unknowns: LAPACK's limit is "
                f"{MOST_UNKNOWNS:,}; {SMALLER_OR_IMPLICIT}"
            )
        return strategy
    if reason := why_not_implicit(problem):
        raise InputError(reason)

    # Where there are no modes, "modal" means implicit steps, which on the fine grid leave next to nothing out.
    end, most = survey.recording.end, _BAND_OVER_SPECTRUM * problem.bulk_frequency
    if name == "modal" and is_fine:
        affordable = min(_BAND_OVER_SPECTRUM * problem.highest_frequency, _FINE_MODAL_STEPS / (2 * np.pi * end))
        strategy, most = replace(strategy, tolerance=_FINE_MODAL_TOLERANCE), max(most, affordable)
    elif name == "implicit" and problem.domain.is_damped and not is_fine:
        strategy = replace(strategy, tolerance=_OPEN_TOLERANCE)
    wavelets = _telling_wavelets(survey)
    most = max([most, *(2 * (wavelet._top_frequency() or 0.0) for wavelet in wavelets)])
    needs = [needed_band(wavelet, end, strategy.tolerance, most) for wavelet in wavelets]
    need = math.inf if any(map(has_initial_data, survey.shots)) else max(*needs, 1 / end)
    band = float(f"{min(need, most):.3g}")
    octave = choose_octave(problem.manifest, problem.cached, 2 * np.pi * band) if problem.manifest else 0
    return replace(strategy, band=band, is_rough=need > most, octave=octave)


def _telling_wavelets(survey: Survey) -> set[Wavelet]:
    """A delay adds no frequency, unless it moves a wavelet's start to before the run. The least sends the most."""
    earliest: dict[Wavelet, Wavelet] = {}
    for wavelet in sorted(survey.wavelets, key=lambda each: -each.delay if isinstance(each, Delayed) else 0.0):
        earliest[wavelet.wavelet if isinstance(wavelet, Delayed) and wavelet.delay > 0 else wavelet] = wavelet
    return set(earliest.values())


def _oversampling(problem: Problem, survey: Survey) -> int:
    """So that a spline through the samples integrates the pressure to 1e-3."""
    times, wavelets = survey.recording.trace_times, _telling_wavelets(survey)
    tops = [None if wavelet._is_abrupt() else wavelet._top_frequency() for wavelet in wavelets]
    is_smooth = all(tops) and not any(map(has_initial_data, survey.shots))
    top = max(filter(None, tops)) if is_smooth else problem.bulk_frequency
    return max(1, min(math.ceil(6 * top * times[1]), _MOST_SAMPLES // len(times)))


def _with_attenuation(problem: Problem, options: Options) -> str:
    """On a basis only implicit steps have it."""
    if reason := why_not_implicit(problem, 'or use scheme = "fine"'):
        raise InputError(f"attenuation on a basis needs implicit steps, but {reason}")
    if options.means_leapfrog or options.integrator == "modal":
        raise InputError('attenuation on a basis needs integrator = "implicit" or "auto", and no step')
    return "implicit"


def _band_to_warp(survey: Survey) -> float | None:
    """None unless traces of smooth wavelets are all that is asked for."""
    wavelets, end = _telling_wavelets(survey), survey.recording.end
    tops = [wavelet._top_frequency() or 0.0 for wavelet in wavelets]
    if survey.recording.snapshots.size or any(map(has_initial_data, survey.shots)) or not all(tops):
        return None
    band = max(1 / end, *(needed_band(wavelet, end, _WARP_TOLERANCE, 4 * max(tops)) for wavelet in wavelets))
    return float(f"{band:.3g}") if band <= 3 * max(tops) else None


def why_not_implicit(problem: Problem, other: str = 'or use integrator = "modal" or "leapfrog"') -> str | None:
    manifest = problem.manifest
    if problem.scheme == "standard":
        return f'the implicit integrator does not apply to the standard scheme; use scheme = "enriched", {other}'
    if manifest and manifest.penalty != "gap":
        return (
            f'the implicit integrator needs a basis with penalty = "gap", and this one has "{manifest.penalty}"; '
            f"set that in [basis] and rebuild, {other}"
        )
    return None


def _cuts(strategy: Strategy, survey: Survey, costs: Costs, workers: int) -> list[Strategy]:
    """Ways to cut a survey into blocks."""
    shots, recording = len(survey.shots), survey.recording
    widest = {"modal": 256, "leapfrog": 64}[strategy.integrator] if strategy.band is None else 112
    if not costs.has_basis:  # sparse products gain nothing once a block leaves the cache
        widest = max(2**15 // costs.dimension, 1 if strategy.band is None else 8)
    # Steps are bound by reading their matrices, which a wider block does less often.
    room = min(_BLOCK_BYTES * (1 if strategy.integrator == "modal" else 4), memory_limit() // 16)
    widest = max(1, min(widest, room // (costs.terms * costs.column_bytes(strategy))))
    if strategy.band is None:
        block = min(widest, math.ceil(shots / (1 if workers == 1 else 2 * workers)))
        return [replace(strategy, block=block if block == shots else 2 ** int(math.log2(block)))]  # for even chunks
    cuts = [replace(strategy, block=even_share(shots, widest, workers))]
    is_reciprocal = recording.is_plain and not any(isinstance(wavelet, Delayed) for wavelet in survey.wavelets)
    if recording.receiver_count < shots and is_reciprocal and not (strategy.is_rough or recording.snapshots.size):
        width = even_share(recording.receiver_count, widest, workers)
        block = max(1, room // costs.reading_bytes(strategy, width) // SHOTS_AT_ONCE) * SHOTS_AT_ONCE
        cuts.append(replace(strategy, block=min(block, shots), receiver_block=width))
    return cuts


def even_share(count: int, widest: int, workers: int) -> int:
    """A width of blocks that gives each worker equally many."""
    return math.ceil(count / (workers * math.ceil(count / (workers * widest))))


def _handicapped(candidate: Candidate) -> float:
    strategy = candidate.strategy
    return candidate.seconds * (_ROUGH_MARGIN if strategy.is_rough else 1.0) + _MARGIN_SECONDS[strategy.integrator]
