"""The names and units by which variables are shown. Time is in seconds, and lengths in metres if a file said so."""

import xarray as xr

_NAMES = {
    "pressure": "pressure",
    "traces": "pressure",
    "energy": "energy",
    "kappa": "κ (1/density)",
    "rho": "ρ (compressibility)",
    "quality": "quality factor Q",
    "time": "time",
    "trace_time": "time",
    "shot": "shot",
    "receiver": "receiver",
    "mode": "mode",
    "frequency": "frequency",
    "misfit": "misfit",
}
_PREFIXES = {
    "traces_velocity_": "velocity along {}",
    "velocity_": "velocity along {}",
    "source_": "source {}",
    "receiver_": "receiver {}",
    "gradient_": "misfit's derivative by {}",
}
_UNITS = {"time": "s", "trace_time": "s", "frequency": "Hz"}


def labels_of(name: str, length_unit: str | None = None) -> dict[str, str]:
    """A name that is not known here is that of an axis."""
    prefix = next((prefix for prefix in _PREFIXES if name.startswith(prefix)), None)
    text = _PREFIXES[prefix].format(name.removeprefix(prefix)) if prefix else name.removesuffix("_face")
    is_length = name not in _NAMES and prefix in (None, "source_", "receiver_")
    unit = length_unit if is_length else _UNITS.get(name)
    return {"long_name": _NAMES.get(name, text)} | ({"units": unit} if unit else {})


def labelled(dataset: xr.Dataset, length_unit: str | None = None) -> xr.Dataset:
    for name, variable in dataset.variables.items():
        variable.attrs.update(labels_of(str(name), length_unit))
    return dataset
