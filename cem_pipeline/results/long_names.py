"""The names and units by which variables are shown. Time is in seconds, and lengths in metres if a file said so."""

import xarray as xr

from cem_pipeline.model.elasticity import VOIGT

_NAMES = {
    "pressure": "pressure",
    "traces": "pressure",
    "energy": "energy",
    "kappa": "κ (1/density)",
    "rho": "ρ (compressibility)",
    "quality": "quality factor Q",
    "quality_p": "quality factor Q of P waves",
    "quality_s": "quality factor Q of S waves",
    "vp": "speed of P waves",
    "vs": "speed of S waves",
    "density": "density",
    "angle": "angle of the stiffness",
    **{name: f"stiffness {name}" for name in VOIGT},
    "time": "time",
    "trace_time": "time",
    "shot": "shot",
    "receiver": "receiver",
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
    "gradient_": "misfit's derivative by {}",
}
_UNITS = {"time": "s", "trace_time": "s", "frequency": "Hz", "angle": "degrees"}


def labels_of(name: str, length_unit: str | None = None) -> dict[str, str]:
    """Return a variable's `long_name`, and its `units` if they are known. An unknown name is taken for an axis."""
    prefix = next((prefix for prefix in _PREFIXES if name.startswith(prefix)), None)
    if name in _NAMES:
        long_name = _NAMES[name]
        unit = _UNITS.get(name)
    elif prefix is None:
        long_name = name.removesuffix("_face")
        unit = length_unit
    else:
        long_name = _PREFIXES[prefix].format(name.removeprefix(prefix))
        unit = length_unit if prefix in ("source_", "receiver_") else None
    labels = {"long_name": long_name}
    if unit:
        labels["units"] = unit
    return labels


def labelled(dataset: xr.Dataset, length_unit: str | None = None) -> xr.Dataset:
    """Label every variable of the dataset in place, and return the dataset."""
    for name, variable in dataset.variables.items():
        variable.attrs.update(labels_of(str(name), length_unit))
    return dataset
