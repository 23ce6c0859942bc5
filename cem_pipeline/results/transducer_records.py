"""What a result keeps of its transducers: their shapes as an attribute, and the aim of each shot as coordinates."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cem_pipeline.model.firing import Firing
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Survey
from cem_pipeline.model.transducers import Transducer

_ATTRIBUTE = "transducers"


class Placed(NamedTuple):
    transducer: Transducer
    sends: bool
    receives: bool


def transducer_attributes(survey: Survey) -> dict[str, str]:
    """A list in JSON, with the arguments of each transducer and whether it sends and receives."""
    senders = dict.fromkeys(firing.transducer for firing in map(_first_firing, survey.shots) if firing)
    receivers = survey.recording.receivers
    listener = receivers.transducer if receivers else None
    sent = [_arguments(transducer) for transducer in senders]
    heard = [_arguments(listener)] if listener else []
    different = {json.dumps(arguments): arguments for arguments in sent + heard}.values()
    entries = [arguments | {"sends": arguments in sent, "receives": arguments in heard} for arguments in different]
    return {_ATTRIBUTE: json.dumps(entries)} if entries else {}


def transducers_of(result: xr.Dataset) -> list[Placed]:
    placed = []
    for entry in json.loads(result.attrs.get(_ATTRIBUTE, "[]")):
        roles = entry.pop("sends"), entry.pop("receives")
        placed.append(Placed(Transducer(**entry), *roles))
    return placed


def reads_velocity(result: xr.Dataset) -> bool:
    """Whether `traces` holds what a transducer reads in a solid, and not a pressure."""
    return "waves" in result.attrs and any(each["receives"] for each in json.loads(result.attrs.get(_ATTRIBUTE, "[]")))


def aim_coordinates(survey: Survey) -> dict[str, Any]:
    """Those that tell a transducer's shots apart. A shot that lacks one has NaN."""
    aims = [firing.aims[0] if firing and firing.aims else {} for firing in map(_first_firing, survey.shots)]
    names = dict.fromkeys(name for aim in aims for name in aim)
    return {name: ("shot", np.array([aim.get(name, np.nan) for aim in aims])) for name in names}


def _first_firing(shot: Shot) -> Firing | None:
    return shot.shape[0] if shot.shape and isinstance(shot.shape[0], Firing) else None


def _arguments(transducer: Transducer) -> dict[str, Any]:
    def as_given(values: tuple[float, ...]) -> object:
        if len(values) == 2 and not transducer.is_round:
            return list(values)
        return values[0] if values else 1  # with one axis an element has no size

    sizes = {"count": transducer.count, "pitch": transducer.pitch, "width": transducer.width}
    given = {name: as_given(values) for name, values in sizes.items()}
    return {"centre": transducer.centre, "facing": transducer.facing, **given, "radius": transducer.radius}
