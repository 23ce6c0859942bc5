"""Relative errors of a result against a reference, in the norms of the paper."""

import numpy as np
import xarray as xr
from scipy.sparse import diags_array

from cem_pipeline.model.elasticity import SOLID_FIELDS
from cem_pipeline.model.grid import Grid, grid_identity
from cem_pipeline.physics.acoustic.faces import FaceSpace
from cem_pipeline.results.layout import result_axes, result_grid
from cem_pipeline.results.opening import ResultLike, as_dataset, reading_chunks
from cem_pipeline.results.solid_motion import MOTIONS, at_nodes, node_weights, solid_components, vector_traces
from cem_pipeline.results.summaries import is_map, is_steady, phasors, steady_groups
from cem_pipeline.support.arrays import Complexes, Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.progress import log

_SHOTS_AT_ONCE = 64  # gathers are read in blocks, to bound the memory
_SAME_COORDINATE = 1e-9  # times and positions that agree to this relative tolerance differ only by rounding


class _DifferentGridsError(InputError):
    """The fields of two results cannot be compared, though their traces may be."""


@reading_chunks()
def compare(result: ResultLike, reference: ResultLike) -> xr.Dataset:
    """Measure the relative errors of a result against a reference.

    Only what both results hold is compared. If they lie on different grids, only their traces are. That, different
    media and different source positions are logged as warnings.

    Parameters
    ----------
    result : xarray.Dataset, str or os.PathLike
        The result to measure, or its path.
    reference : xarray.Dataset, str or os.PathLike
        The result that is taken as exact, or its path. It must have as many shots. Its medium weights the norms.

    Returns
    -------
    xarray.Dataset
        The norm of each difference as a fraction of the reference's norm, over all shots together:

        - `pressure` and `velocity`, of shape (time,), at each snapshot time that the two share. The pressure is
          measured in the ρ-norm, and the velocity in the a-norm, whose weight is 1/κ.
        - For a solid, `velocity` and `displacement` in their place, in the L2 norm whose weight is the density.
        - `traces`, the L2 error of all pressure traces, and `traces_by_shot`, of shape (shot,), that of each gather.
        - The L2 error of each recorded velocity and each gradient, under its own name, such as `traces_velocity_x`.
          A solid also has `traces_velocity` and `traces_displacement`, for both recorded components together.
        - The error of each map under its own name, such as `pressure_peak`, in the norm of that field.
        - `pressure_steady` and `traces_steady`, of shape (frequency,), at each frequency that the two share. Steady
          waves are compared as complex numbers, so a wrong phase counts. A solid has `velocity_steady`, and
          `traces_velocity_steady` for its recorded components together.

    Raises
    ------
    InputError
        If the results share nothing to compare, differ in their number of shots, their receivers or their trace times,
        or hold NaN. Trace samples that are NaN in both results are left out instead.
    StoreError
        If a stored result is damaged.

    Examples
    --------
    A source that is 10% too strong gives an error of 0.1:

    >>> import cem_pipeline as cem
    >>> system = cem.assemble(cem.Medium(1.0, grid=cem.Grid({"x": 100}, extent=1.0)))
    >>> exact = cem.Shot(cem.Point({"x": 0.5}), cem.Ricker(3.0))
    >>> strong = cem.Shot(cem.Point({"x": 0.5}, amplitude=1.1), cem.Ricker(3.0))
    >>> receivers = cem.Receivers({"x": [0.2, 0.7]})
    >>> errors = cem.compare(system.solve(strong, receivers, end=1.0), system.solve(exact, receivers, end=1.0))
    >>> round(float(errors.traces), 3)
    0.1
    """
    ours = as_dataset(result)
    theirs = as_dataset(reference)
    _check_comparable(ours, theirs)
    errors = _trace_errors(ours, theirs).assign(_steady_errors(ours, theirs, at_receivers=True))
    try:
        summaries = _map_errors(ours, theirs).assign(_steady_errors(ours, theirs, at_receivers=False))
        errors = _errors_on_the_grid(ours, theirs).assign(summaries).assign(errors)
    except _DifferentGridsError as error:
        if not errors:
            raise
        log.warning("%s. Only their traces are compared", error)
    if not errors:
        raise InputError("the two results share neither a field at a snapshot time nor traces, maps or a frequency")
    return errors


def _trace_errors(ours: xr.Dataset, theirs: xr.Dataset) -> xr.Dataset:
    errors = xr.Dataset()
    in_time = [name for name in _shared_names(ours, theirs, "traces") if not is_steady(name)]
    by_name = {name: _trace_squares(ours, theirs, name) for name in in_time}
    if solid_components(theirs):
        for vector, names in vector_traces(by_name).items():
            by_name[vector] = np.sum([by_name[name] for name in names], axis=0)
    for name, squares in by_name.items():
        errors[name] = xr.Variable((), _relative(squares.sum(axis=0)))
        if name == "traces":
            errors["traces_by_shot"] = xr.Variable("shot", _relative(squares))
    return errors


def _errors_on_the_grid(ours: xr.Dataset, theirs: xr.Dataset) -> xr.Dataset:
    """Return the errors of the snapshots and of the gradients."""
    errors = xr.Dataset()
    fields = _shared_fields(ours, theirs)
    time_pairs = _shared_values(ours, theirs, "time") if fields else []
    if time_pairs:
        their_indices = [index for _, index in time_pairs]
        errors.coords["time"] = ("time", theirs.time.values[their_indices], {"units": "s"})
        squares_of = _motion_squares if solid_components(theirs) else _field_squares
        for field, names in fields.items():
            errors[field] = xr.Variable("time", _relative(squares_of(ours, theirs, names, time_pairs)))
    for name in _shared_names(ours, theirs, "gradient_"):
        if ours[name].shape != theirs[name].shape:
            raise _DifferentGridsError("the two gradients lie on different grids")
        reference = theirs[name].values
        difference = ours[name].values - reference
        squares = np.array([np.sum(difference**2), np.sum(reference**2)])
        errors[name] = xr.Variable((), _relative(squares))
    return errors


def _map_errors(ours: xr.Dataset, theirs: xr.Dataset) -> xr.Dataset:
    errors = xr.Dataset()
    for name in filter(is_map, _shared_names(ours, theirs, "")):
        weights = _norm_weights(ours, theirs, _weight_of(name), _common_grid(ours, theirs))
        squares = np.zeros(2)
        for shot in range(theirs.sizes["shot"]):
            values, reference = (each[name][shot].compute(scheduler="synchronous").values for each in (ours, theirs))
            squares += _squares(values, reference, weights.isel(shot=shot, missing_dims="ignore").values)
        errors[name] = xr.Variable((), _relative(squares))
    return errors


def _steady_errors(ours: xr.Dataset, theirs: xr.Dataset, at_receivers: bool) -> xr.Dataset:
    """Return the errors of the steady waves at the receivers, or those in the field."""
    errors = xr.Dataset()
    our_groups, their_groups = (steady_groups(each, bool(solid_components(each))) for each in (ours, theirs))
    for name, group in their_groups.items():
        quantities = [quantity for quantity in group if quantity in our_groups.get(name, ())]
        pairs = _shared_values(ours, theirs, "frequency") if quantities else []
        if not pairs or name.startswith("traces") != at_receivers:
            continue
        if at_receivers:
            _require_same(ours, theirs, [f"receiver_{axis}" for axis in result_axes(theirs)])
        errors.coords["frequency"] = theirs.frequency.variable[[index for _, index in pairs]]
        errors[name] = xr.Variable("frequency", _relative(_steady_squares(ours, theirs, quantities, pairs)))
    return errors


def _steady_squares(
    ours: xr.Dataset, theirs: xr.Dataset, quantities: list[str], pairs: list[tuple[int, int]]
) -> Floats:
    """Return the squared norms, as (frequency, difference or reference)."""
    name = quantities[0]
    results = [ours, theirs]
    weights = xr.DataArray(1.0)
    is_on_nodes = name.startswith("velocity")
    parts = [f"{quantity}_{part}" for quantity in quantities for part in ("amplitude", "phase")]
    if name.startswith("traces"):  # which are small, and slow to read piece by piece
        results = [each[parts].compute(scheduler="synchronous") for each in results]
    else:
        grid = _common_grid(ours, theirs)
        weights = _norm_weights(ours, theirs, _weight_of(name), grid)
    if is_on_nodes:
        results = [xr.Dataset({part: at_nodes(each, part, grid) for part in parts}) for each in results]
    squares = np.zeros((len(pairs), 2))
    for shot in range(theirs.sizes["shot"]):
        own = weights.isel(shot=shot, missing_dims="ignore").values
        for row, pair in enumerate(pairs):
            waves = (each.isel(shot=shot, frequency=index) for each, index in zip(results, pair, strict=True))
            values, reference = (phasors(wave, quantities) for wave in waves)
            if name.startswith("traces"):
                absent = np.isnan(values) & np.isnan(reference)  # as for receivers that have left the domain
                values[absent] = reference[absent] = 0.0
            squares[row] += _squares(values, reference, node_weights(own) if is_on_nodes else own)
    return squares


def _weight_of(name: str) -> str:
    return "rho" if name.startswith("pressure") else "density"


def _squares(values: Floats | Complexes, reference: Floats | Complexes, weights: Floats) -> Floats:
    return np.array([np.sum(weights * np.abs(each) ** 2) for each in (values - reference, reference)])


def _shared_fields(ours: xr.Dataset, theirs: xr.Dataset) -> dict[str, list[str]]:
    """Map each field that both results hold in full to the variables that it consists of."""
    variables = {"pressure": ["pressure"], "velocity": [f"velocity_{axis}" for axis in result_axes(theirs)]}
    components = solid_components(theirs)
    if components:
        variables = {kind: [f"{kind}_{axis}" for axis in components] for kind in MOTIONS}
    shared = {}
    for field, names in variables.items():
        if all(name in ours and name in theirs for name in names):
            shared[field] = names
    if shared and bool(components) != bool(solid_components(ours)):
        raise _DifferentGridsError("one result is of a solid, and the other of a fluid")
    return shared


def _shared_names(ours: xr.Dataset, theirs: xr.Dataset, prefix: str) -> list[str]:
    return [str(name) for name in ours.data_vars if str(name).startswith(prefix) and name in theirs]


def _shared_values(ours: xr.Dataset, theirs: xr.Dataset, dim: str) -> list[tuple[int, int]]:
    """Return, for each snapshot time or frequency that the results share, its index in the one and in the other."""
    same = np.isclose(ours[dim].values[:, None], theirs[dim].values, rtol=_SAME_COORDINATE, atol=0)
    return [(i, j) for i, j in np.argwhere(same).tolist()]


def _check_comparable(ours: xr.Dataset, theirs: xr.Dataset) -> None:
    if "shot" not in ours.dims or "shot" not in theirs.dims:
        raise InputError("comparing needs the shots of both results")
    if ours.sizes["shot"] != theirs.sizes["shot"]:
        raise InputError(f"the result has {ours.sizes['shot']} shots, but the reference has {theirs.sizes['shot']}")
    coefficients = [name for name in ("kappa", "rho", *SOLID_FIELDS) if name in ours and name in theirs]
    if not all(_same_coefficient(ours[name].values, theirs[name].values) for name in coefficients):
        log.warning("the two results have different media or cells; norms are those of the reference")
    if not all(_same_coordinate(ours, theirs, f"source_{axis}") for axis in result_axes(theirs)):
        log.warning("the two results have their sources in different places")
    aims = [name for name in ("steer", *(f"focus_{axis}" for axis in result_axes(theirs))) if name in theirs.coords]
    if not all(_same_coordinate(ours, theirs, name) for name in aims if name in ours.coords):
        log.warning("the two results have their beams steered or focused differently")


def _same_coefficient(ours: Floats, theirs: Floats) -> bool:
    """Compare two fields of the media. Either may have a leading axis of shots, from joining surveys."""
    same_cells = ours.shape[-theirs.ndim :] == theirs.shape[-ours.ndim :]
    return same_cells and bool((ours == theirs).all())


def _same_coordinate(ours: xr.Dataset, theirs: xr.Dataset, name: str) -> bool:
    if name not in ours.coords or name not in theirs.coords:
        return False
    mine = ours[name].variable
    other = theirs[name].variable
    if any(mine.sizes[dim] != size for dim, size in other.sizes.items() if dim in mine.dims):
        return False
    scale = float(abs(theirs[name]).fillna(0).max())
    close = abs(mine - other) <= _SAME_COORDINATE * scale
    both_missing = mine.isnull() & other.isnull()
    return bool((close | both_missing).all())


def _field_squares(ours: xr.Dataset, theirs: xr.Dataset, names: list[str], time_pairs: list[tuple[int, int]]) -> Floats:
    """Return the squared norms of the pressure or the velocity, as (time, difference or reference)."""
    grid = _common_grid(ours, theirs)
    is_pressure = names == ["pressure"]
    faces = FaceSpace(grid.shape, grid.spacing)
    if not is_pressure:
        _require_all_faces(ours, grid)
        _require_all_faces(theirs, grid)
    weights = _norm_weights(ours, theirs, "rho" if is_pressure else "kappa", grid)
    mass_kind = (ours.attrs | theirs.attrs).get("mass", "consistent")
    squares = np.zeros((len(time_pairs), 2))
    for shot in range(theirs.sizes["shot"]):
        if shot == 0 or "shot" in weights.dims:  # joining surveys gives each shot its own medium
            cells = weights.isel(shot=shot, missing_dims="ignore").values
            mass = diags_array(cells.ravel()) if is_pressure else faces.mass(1 / cells, mass_kind)
        for row, (our_time, their_time) in enumerate(time_pairs):
            values = _snapshot_vector(ours, names, shot, our_time, faces)
            reference = _snapshot_vector(theirs, names, shot, their_time, faces)
            difference = values - reference
            squares[row, 0] += np.vdot(difference, mass @ difference)
            squares[row, 1] += np.vdot(reference, mass @ reference)
    return squares


def _motion_squares(
    ours: xr.Dataset, theirs: xr.Dataset, names: list[str], time_pairs: list[tuple[int, int]]
) -> Floats:
    """Likewise for the velocity or the displacement of a solid."""
    grid = _common_grid(ours, theirs)
    density = _norm_weights(ours, theirs, "density", grid)
    squares = np.zeros((len(time_pairs), 2))
    for shot in range(theirs.sizes["shot"]):
        if shot == 0 or "shot" in density.dims:
            weights = node_weights(density.isel(shot=shot, missing_dims="ignore").values)
        for row, (our_time, their_time) in enumerate(time_pairs):
            values = _motion(ours.isel(shot=shot, time=our_time), names, grid)
            reference = _motion(theirs.isel(shot=shot, time=their_time), names, grid)
            squares[row, 0] += np.sum(weights * (values - reference) ** 2)
            squares[row, 1] += np.sum(weights * reference**2)
    return squares


def _motion(snapshot: xr.Dataset, names: list[str], grid: Grid) -> Floats:
    computed = snapshot[names].compute(scheduler="synchronous")  # the components are rebuilt from a basis together
    return np.array([at_nodes(computed, name, grid).values for name in names])


def _common_grid(ours: xr.Dataset, theirs: xr.Dataset) -> Grid:
    grid = result_grid(theirs)
    if grid_identity(result_grid(ours)) != grid_identity(grid):
        raise _DifferentGridsError(f"the two results lie on different grids: {result_grid(ours)} and {grid}")
    return grid


def _require_all_faces(result: xr.Dataset, grid: Grid) -> None:
    if any(result.sizes[f"{axis}_face"] != result.sizes[axis] + 1 for axis in grid.dims):
        raise InputError("comparing velocities needs all the faces of the cells that are kept")


def _norm_weights(ours: xr.Dataset, theirs: xr.Dataset, coefficient: str, grid: Grid) -> xr.DataArray:
    """Return the reference's coefficient, or else the result's, or else ones."""
    for result in (theirs, ours):
        if coefficient in result:
            return result[coefficient]
    log.warning("neither result has %s, so the norm is not weighted by it", coefficient)
    return xr.DataArray(np.ones(grid.shape), dims=grid.dims)


def _snapshot_vector(result: xr.Dataset, names: list[str], shot: int, time: int, faces: FaceSpace) -> Floats:
    """Read one snapshot of the pressure or the velocity, as the vector that its mass matrix acts on."""
    parts: list[Floats] = [result[name][shot, time].compute(scheduler="synchronous").values for name in names]
    return parts[0].ravel() if parts[0].shape == faces.shape else faces.join(parts)


def _require_same(ours: xr.Dataset, theirs: xr.Dataset, coordinates: list[str]) -> None:
    for name in coordinates:
        if not _same_coordinate(ours, theirs, name):
            raise InputError(f"the two results have different {name}, so their traces cannot be compared")


def _trace_squares(ours: xr.Dataset, theirs: xr.Dataset, variable: str) -> Floats:
    """Return the squared L2 norms of the gathers, as (shot, difference or reference)."""
    _require_same(ours, theirs, ["trace_time", *(f"receiver_{axis}" for axis in result_axes(theirs))])
    squares = []
    for start in range(0, theirs.sizes["shot"], _SHOTS_AT_ONCE):
        shots = slice(start, start + _SHOTS_AT_ONCE)
        traces = ours[variable].isel(shot=shots).values
        reference = theirs[variable].isel(shot=shots).values
        absent = np.isnan(traces) & np.isnan(reference)  # as for receivers that have left the domain
        traces = np.where(absent, 0.0, traces)
        reference = np.where(absent, 0.0, reference)
        of_difference = np.sum((traces - reference) ** 2, axis=(1, 2))
        of_reference = np.sum(reference**2, axis=(1, 2))
        squares.append(np.stack([of_difference, of_reference], axis=1))
    return np.concatenate(squares)


def _relative(squares: Floats) -> Floats:
    """Turn squared norms of shape (..., difference or reference) into relative errors. Two zeros agree exactly."""
    if np.isnan(squares).any():
        raise InputError("one of the results holds NaN, from masking, joining or a lost chunk; select a part without")
    of_difference = squares[..., 0]
    of_reference = squares[..., 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(of_difference == 0, 0.0, np.sqrt(of_difference / of_reference))
