"""The unit that a file states for its values, against the SI unit of the field. Velocities have their own checks."""

from cem_pipeline.model.units import is_stated, size_in
from cem_pipeline.workflow.field_schema import FieldTable

# The units in which each field needs no scale. The first is the one that messages name.
_SI_UNITS = {
    "density": ("kg/m³",),
    "stiffness": ("Pa",),
    "angle": ("degree",),
    "kappa": ("m³/kg", "m²/s²"),  # the second goes with rho = 1
    "rho": ("1/Pa", "s²/m²"),
    "alpha": ("Np/m", "1/m"),
    "db_per_cm_mhz": ("dB/cm/MHz", "dB/cm"),
    "initial_pressure": ("Pa",),
    "initial_velocity": ("m/s",),
    "quality": ("plain numbers",),
    "quality_p": ("plain numbers",),
    "quality_s": ("plain numbers",),
}
_MEANINGS = {"kappa": "1/density, ", "rho": "1/(density · velocity²), "}  # others use these letters differently


def unit_mismatch(name: str, table: FieldTable, unit: str) -> str:
    """Describe how the `unit` of a field's file differs from its SI unit, or return "" if nothing needs saying.

    A table with `scale` or `labels` has already said what the numbers mean.
    """
    si_units = _SI_UNITS.get(name.partition(".")[0])
    if si_units is None or not is_stated(unit) or table.scale is not None or table.labels is not None:
        return ""
    scales = [size_in(unit, si_unit, table.power) for si_unit in si_units]
    if 1 in scales:
        return ""
    found = f"the file of {name} is in {unit}"
    insist = "or scale = 1 to take its numbers as they are"
    for si_unit, scale in zip(si_units, scales, strict=True):
        if scale is not None:
            return f"{found}; set scale = {scale:.10g} to turn that into {si_unit}, {insist}"
    meaning = _MEANINGS.get(name, "")
    return f"{found}, but {name} is {meaning}in {si_units[0]}; set scale and power to convert it, {insist}"
