"""The names and units by which variables are shown. Time is in seconds, and lengths in metres if a file said so."""

import xarray as xr

from cem_pipeline.model.elasticity import VOIGT
from cem_pipeline.results.summaries import is_steady
from cem_pipeline.results.transducer_records import reads_velocity

_NAMES = {
    "pressure": "pressure",
    "traces": "pressure",
    "pressure_peak": "peak pressure",
    "pressure_rms": "RMS pressure",
    "velocity_peak": "peak velocity",
    "velocity_rms": "RMS velocity",
    "energy": "energy",
    "kappa": "κ (1/density)",
    "rho": "ρ (compressibility)",
    "quality": "quality factor Q",
    "quality_p": "quality factor Q of P waves",
    "quality_s": "quality factor Q of S waves",
    "alpha": "loss in nepers per unit of length",
    "db_per_cm_mhz": "loss in dB/cm at 1 MHz",
    "vp": "speed of P waves",
    "vs": "speed of S waves",
    "density": "density",
    "angle": "angle of the stiffness",
    **{name: f"stiffness {name}" for name in VOIGT},
    "time": "time",
    "trace_time": "time",
    "shot": "shot",
    "receiver": "receiver",
    "element": "element",
    "steer": "steering angle",
    "beam_speed": "speed from which the delays follow",
    "mode": "mode",
    "frequency": "frequency",
    "misfit": "misfit",
    "scale": "scale of the source",
}
_PREFIXES = {
    "traces_velocity_": "velocity along {}",
    "velocity_": "velocity along {}",
    "traces_displacement_": "displacement along {}",
    "displacement_": "displacement along {}",
    "source_": "source {}",
    "receiver_": "receiver {}",
    "focus_": "focus {}",
    "gradient_": "misfit's derivative by {}",
}
_UNITS = {"time": "s", "trace_time": "s", "frequency": "Hz", "angle": "degrees", "steer": "degrees"}


def labels_of(name: str, length_unit: str | None = None) -> dict[str, str]:
    """Return a variable's `long_name`, and its `units` if they are known. An unknown name is taken for an axis."""
    if is_steady(name):
        quantity, _, part = name.rpartition("_")
        unit_of_part = {"units": "radians"} if part == "phase" else {}
        return {"long_name": f"{part} of the {labels_of(quantity)['long_name']}", **unit_of_part}
    prefix = next((prefix for prefix in _PREFIXES if name.startswith(prefix)), None)
    if name in _NAMES:
        long_name = _NAMES[name]
        unit = _UNITS.get(name)
    elif prefix is None:
        long_name = name.removesuffix("_face")
        unit = length_unit
    else:
        long_name = _PREFIXES[prefix].format(name.removeprefix(prefix))
        unit = length_unit if prefix in ("source_", "receiver_", "focus_") else None
    labels = {"long_name": long_name}
    if unit:
        labels["units"] = unit
    return labels


def labels_in(result: xr.Dataset, name: str) -> dict[str, str]:
    """Likewise for a solved variable of this result, whose `traces` are a velocity if a transducer reads a solid."""
    labels = labels_of(name)
    if name.startswith("traces") and reads_velocity(result):
        velocity = "velocity out of the plane" if result.attrs["waves"] == "sh" else "velocity along facing"
        labels["long_name"] = labels["long_name"].replace("pressure", velocity)
    return labels


def labelled(dataset: xr.Dataset, length_unit: str | None = None) -> xr.Dataset:
    """Label every variable of the dataset in place, and return the dataset."""
    for name, variable in dataset.variables.items():
        variable.attrs.update(labels_of(str(name), length_unit))
    return dataset
