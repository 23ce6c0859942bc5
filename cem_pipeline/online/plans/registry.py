"""Which plans may serve a survey, by the table of methods."""

from typing import Any, TypeAlias

from cem_pipeline.model.methods import Method
from cem_pipeline.online.plans.implicit_plans import GridImplicitPlan
from cem_pipeline.online.plans.leapfrog_plans import BasisLeapfrogPlan, GridLeapfrogPlan
from cem_pipeline.online.plans.modal_plan import ModalPlan
from cem_pipeline.online.plans.plan import Plan
from cem_pipeline.online.plans.propagator_plan import PropagatorPlan
from cem_pipeline.online.plans.solid_grid_plan import SolidGridPlan
from cem_pipeline.online.plans.steady_plan import BasisSteadyPlan, GridSteadyPlan
from cem_pipeline.online.plans.tiled_plan import FactoredPlan
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import BasisOutline, GridOutline, Outline
from cem_pipeline.online.spaces.solid_outlines import SolidBasisOutline, SolidGridOutline
from cem_pipeline.support.errors import InputError

AnyPlan: TypeAlias = Plan[Any, Any]

# For each kind of space. If all are refused, the reason of the last that suits the basis is given.
PLANS: dict[type[Outline], list[type[AnyPlan]]] = {
    BasisOutline: [ModalPlan, BasisLeapfrogPlan, FactoredPlan, PropagatorPlan],
    GridOutline: [GridLeapfrogPlan, GridImplicitPlan],
    SolidBasisOutline: [ModalPlan, FactoredPlan, PropagatorPlan],
    SolidGridOutline: [SolidGridPlan],
}


def plans_for(workload: Workload[Outline]) -> list[type[AnyPlan]]:
    """Those that the user allows, and whose methods support the survey. Raises the reason if there is none."""
    outline = workload.outline
    options = workload.options
    recording = workload.survey.recording
    if recording.frequencies:
        steady = BasisSteadyPlan if isinstance(outline, BasisOutline) else GridSteadyPlan
        if _objection(steady.method, outline):
            raise InputError('steady waves need scheme = "fine", or "enriched" on a basis with penalty = "gap"')
        if not recording.is_transient:
            return [steady]
    plans = [plan for plan in PLANS[type(outline)] if plan.method.absorber or not outline.domain.is_damped]
    asked = "leapfrog" if options.means_leapfrog else options.integrator
    if outline.domain.is_solid and options.means_leapfrog:
        raise InputError(
            "leapfrog is the paper's first-order scheme, which is not built for solids; leave out integrator and step, "
            "since implicit steps have no error in time"
        )
    if workload.survey.losses and not all(plan.method.has_attenuation for plan in plans):
        plans = [plan for plan in plans if plan.method.has_attenuation]
        _require_any(plans, outline, 'attenuation on a basis needs implicit steps, but {}, or use scheme = "fine"')
        if asked not in ("auto", *(plan.method.integrator for plan in plans)):
            raise InputError('attenuation on a basis needs integrator = "implicit" or "auto", and no step')
    if workload.survey.recording.records_integrals and outline.scheme == "standard":
        raise InputError('the standard scheme\'s pressure has no gradient to read a velocity from; use "enriched"')
    if asked != "auto":
        plans = [plan for plan in plans if plan.method.integrator == asked] or _in_place_of_modes(plans)
    return _require_any(plans, outline, '{}, or use integrator = "modal" or "leapfrog"')


def plans_for_gradients(outline: Outline) -> list[type[AnyPlan]]:
    plans = [plan for plan in PLANS[type(outline)] if plan.method.has_gradients]
    return _require_any(plans, outline, 'a gradient takes implicit steps, but {}, or use scheme = "fine"')


def _in_place_of_modes(plans: list[type[AnyPlan]]) -> list[type[AnyPlan]]:
    """The fine grid has too many modes, and absorbing boundaries leave none.

    Implicit steps are as exact. Where those may not apply, leapfrog is the last resort.
    """
    implicit = [plan for plan in plans if plan.method.integrator == "implicit"]
    may_not_apply = all(plan.method.needs_gap_penalty for plan in implicit)
    return implicit + [plan for plan in plans if may_not_apply and plan.method.integrator == "leapfrog"]


def _objection(method: Method, outline: Outline) -> str | None:
    return method.objection(outline.scheme, outline.model.penalty)


def _require_any(plans: list[type[AnyPlan]], outline: Outline, refusal: str) -> list[type[AnyPlan]]:
    usable = [plan for plan in plans if not _objection(plan.method, outline)]
    if not usable:
        raise InputError(refusal.format(_objection(plans[-1].method, outline)))
    return usable
