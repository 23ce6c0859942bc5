"""Choosing among the plans that can make a product, by their projected times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from cem_pipeline.model.methods import Absorber
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.plans.cuts import Cut
from cem_pipeline.online.plans.plan import Plan, UnsuitableError
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.online.survey.excesses import advice_on_counts
from cem_pipeline.online.survey.placement import Candidate, Placer
from cem_pipeline.online.survey.product import Product
from cem_pipeline.releases import upgraded_plan
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import format_seconds, require_memory
from cem_pipeline.support.progress import log

_NO_REGIONS = (
    "only implicit steps on a basis can be split into regions. Remove regions, or use "
    'scheme = "enriched" and integrator = "implicit" on a basis with penalty = "gap"'
)


@dataclass(frozen=True)
class Planner:
    product: Product
    workload: Workload[Outline]
    pool: Pool
    advice: str = ""  # for a refusal, once the survey is known to be its cause

    def ranked(self) -> list[Candidate]:
        """The best first. If none can be used, this raises the reason for the one most likely to serve.

        It needs no store, and computes no wave.
        """
        try:
            return self._candidates()
        except InputError:
            advice = advice_on_counts(self.workload.survey, self._admits)
            if not advice:
                raise
        return replace(self, advice=advice)._candidates()  # which refuses again, with that advice

    def _admits(self, survey: Survey) -> bool:
        try:
            replace(self, workload=replace(self.workload, survey=survey))._candidates()
        except InputError:
            return False
        return True

    def _candidates(self) -> list[Candidate]:
        kinds = self.product.plans(self.workload)
        advice = self.advice or "record less, or use fewer unknowns"
        require_memory("solving one shot", self.workload.shot_bytes, advice=advice)
        if (self.workload.options.regions or 1) > 1:
            kinds = [kind for kind in kinds if kind.is_divisible]
        found = []
        refusals: list[InputError] = [UnsuitableError(_NO_REGIONS)] if not kinds else []
        for kind in kinds:
            try:
                plan = kind.choose(self.workload)
                found.append(self._placer.best(plan, partial(self.product.cuts, plan, self.workload, self.pool)))
            except InputError as refusal:
                refusals.append(refusal)
        if not found:
            raise max(reversed(refusals), key=lambda refusal: not isinstance(refusal, UnsuitableError))
        return sorted(found, key=self._rank)

    def ready(self, space: Space) -> Candidate:
        """The best candidate that proves to be accurate, with all that its blocks share computed."""
        candidates = self.ranked()
        if candidates[0].workers:
            self.pool.make_room("this survey", candidates[0].worker_memory, "")
        projected = ", ".join(f"{each.plan.label} {format_seconds(each.seconds)}" for each in candidates)
        for candidate in candidates:
            plan = candidate.plan.settle(space, self.workload)
            try:
                # A contrast can make a settled step far shorter than was projected.
                settled = self._placer.like(candidate, plan)
            except InputError as refusal:
                if candidate is candidates[-1]:
                    raise
                log.info("Taking the next: %s", refusal)
                continue
            if self.workload.options.step is not None and "step" not in plan.attributes:
                log.info("The %s integrator has no error in time, and does not use step", plan.integrator)
            log.info("%s (projected: %s)", self.product.describe(plan), projected)
            if settled.workers:
                self.pool.start()  # so that they share the preparation too
            try:
                plan.prepare(space, self.workload.survey, self.pool)
            except UnsuitableError as refusal:
                if candidate is candidates[-1]:
                    raise InputError(f"{refusal}. {self.product.remedy}") from None
                log.info("Taking the next: %s", refusal)
                continue
            break
        return settled

    def resumed(self, space: Space, stored: Mapping[str, Any]) -> Candidate:
        """The plan of an unfinished result, ready to go on."""
        stored = upgraded_plan(stored, self.workload.outline.model)
        plan = Plan.restored(stored) if stored["kind"] else replace(self.ready(space).plan, cut=Cut(**stored["cut"]))
        candidate = self._placer.best(plan, lambda _: [plan])
        log.info("%s (projected in all: %s)", self.product.describe(plan), format_seconds(candidate.seconds))
        try:
            plan.prepare(space, self.workload.survey, self.pool)
        except UnsuitableError as refusal:
            raise InputError(f"{refusal}. {self.product.remedy}") from None
        return candidate

    def _rank(self, candidate: Candidate) -> tuple[bool, float]:
        """A PML counts for more than time."""
        has_sponge = self.workload.outline.domain.is_damped and candidate.plan.method.absorber is Absorber.SPONGE
        return has_sponge, candidate.plan.handicapped(candidate.seconds)

    @cached_property
    def _placer(self) -> Placer:
        return Placer(self.workload, self.pool, partial(self.product.cost, self.workload), self.advice)
