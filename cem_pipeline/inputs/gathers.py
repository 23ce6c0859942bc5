"""Shot gathers in SEG-Y or Seismic Unix files, as a user names them."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.gather_scan import Scan, matching_files
from cem_pipeline.inputs.spreads import smallest_spread
from cem_pipeline.inputs.trace_gathers import TraceGathers, Traces
from cem_pipeline.inputs.trace_geometry import DEPTHS, Geometry
from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.positions import BOUNDARY_TOLERANCE, describe_point
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.progress import log

PAIRINGS = ("position", "offset", "order")


class GatherFiles:
    """Shot gathers in SEG-Y or Seismic Unix (SU) files, and how to read their headers.

    It gives the positions of a survey, and serves as the observed data of `System.gradient`. Files whose headers follow
    the standard need none of the options.

    Parameters
    ----------
    file : str or path, or a mapping of str to those
        A file, or a pattern such as "shot_*.sgy". A name that ends in .su is read as SU, and any other as SEG-Y.
        A mapping names the files of each quantity, as in {"velocity_x": "vx.su", "velocity_z": "vz.su"}.
    interval : float, optional
        The time between samples in seconds, in place of what the headers state.
    depths : {"elevations", "positive", "none"} or float, default "elevations"
        How the headers give depth. By the standard, elevations are positive upward. With "positive" the elevation
        fields hold depths. With "none" traces are matched without their depths. A number is the depth of every point.
    datum : float, optional
        The elevation at which the grid's depth is 0, in the grid's unit of length. The default is 0.
    scale : float, optional
        The factor from the headers' metres to the grid's unit of length.
    pairing : {"position", "offset", "order"}, default "position"
        How a gradient finds each receiver's trace. With the last two, the gathers belong to the shots in order.

    Raises
    ------
    InputError
        If an option is invalid. The files are read only when they are used.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> grid = cem.Grid({"x": 100}, spacing=5.0)
    >>> system = cem.assemble(cem.Medium.from_velocity(1500.0, grid=grid))
    >>> shots = cem.Shot(cem.Point({"x": [100.0, 150.0]}), cem.Ricker(10.0))
    >>> streamer = cem.Receivers({"x": [50.0, 75.0, 100.0]}, follow=True)
    >>> cem.export_segy(system.solve(shots, streamer, end=0.4), "line.sgy")
    >>> data = cem.GatherFiles("line.sgy")
    >>> data.sources(grid)
    {'x': array([100., 150.])}
    >>> data.receivers(grid)
    <3 Receivers of pressure from each shot x = 50 to 100>
    """

    def __init__(
        self,
        file: str | os.PathLike[str] | Mapping[str, str | os.PathLike[str]],
        *,
        interval: float | None = None,
        depths: str | float = "elevations",
        datum: float | None = None,
        scale: float | None = None,
        pairing: str = "position",
    ) -> None:
        named = file if isinstance(file, Mapping) else {"": file}
        if not named or not all(isinstance(path, str | os.PathLike) for path in named.values()):
            raise InputError("file must be a path, or a path for each recorded quantity")
        self._patterns = {quantity: Path(path).expanduser().absolute() for quantity, path in named.items()}
        self._interval = None if interval is None else checks.positive("interval", interval)
        self._pairing = checks.one_of("pairing", pairing, PAIRINGS)
        self._geometry = Geometry(
            checks.one_of("depths", depths, DEPTHS) if isinstance(depths, str) else checks.finite("depths", depths),
            None if datum is None else checks.finite("datum", datum),
            None if scale is None else checks.positive("scale", scale),
        )
        if datum is not None and depths != "elevations":
            raise InputError(f"datum turns elevations into depths, so it cannot go with depths = {depths!r}")

    def __repr__(self) -> str:
        return f"<GatherFiles {self._name}>"

    def sources(self, grid: Grid) -> dict[str, Floats]:
        """Return the position of each gather's source, as `Point` takes them.

        Parameters
        ----------
        grid : Grid
            The grid of the medium. Sources outside it are left out, with a warning.

        Returns
        -------
        dict of str to numpy.ndarray
            The coordinates along each axis, in the order of the files and then of the record numbers.
        """
        scan = self._scan_positions(grid, ())
        points = np.array([gather["source"][0, scan.axes] for gather in scan.live_gathers()])
        return dict(zip(grid.dims, _inside("sources", points, grid, scan).T, strict=True))

    def receivers(
        self, grid: Grid, *, follow: bool | None = None, record: str | Sequence[str] | None = None
    ) -> Receivers:
        """Return the receivers of all the gathers.

        If the spread differs from shot to shot, every shot gets all its stations. A gradient then leaves out the
        traces that were not recorded.

        Parameters
        ----------
        grid : Grid
            The grid of the medium. Fixed receivers outside it are left out, with a warning.
        follow : bool, optional
            Whether the receivers move with the source. The default is whichever needs fewer of them.
        record : str or sequence of str, optional
            What to record, as in `Receivers`. Where the files tell their components apart, only those traces count.

        Returns
        -------
        Receivers
            The receivers, in the order in which they first occur.
        """
        scan = self._scan_positions(grid, [record] if isinstance(record, str) else record or ())
        gathers = scan.live_gathers()
        traces: Traces = np.concatenate(gathers)
        sources, receivers = (traces[name][:, scan.axes] for name in ("source", "receiver"))
        points, follows = smallest_spread(sources, receivers, np.array(grid.spacing), follow)
        most = max(map(len, gathers))
        if len(points) > most:
            log.info("The spread differs by shot: all %d receivers are simulated, for up to %d each", len(points), most)
        if not follows:
            points = _inside("receivers", points, grid, scan)
        at = dict(zip(grid.dims, points.T, strict=True))
        return Receivers(at, follow=follows) if record is None else Receivers(at, follow=follows, record=record)

    @property
    def _name(self) -> str:
        return " and ".join(map(str, self._patterns.values()))

    def _scan_positions(self, grid: Grid, quantities: Sequence[str]) -> Scan:
        if self._geometry.depths == "none":
            raise InputError('positions need depths, so in place of depths = "none" give one, as in depths = 10.0')
        scan = Scan(self._name, grid, self._geometry, "position")
        for pattern in self._patterns.values():
            for path in matching_files(pattern):
                scan.add_positions(path, quantities)
        scan.warn(with_hints=True)
        return scan

    def _gathers(self, grid: Grid, quantity: str, is_alone: bool) -> tuple[TraceGathers, str]:
        """Return the gathers of a quantity, and what may explain it if they do not match a survey.

        `is_alone` says whether it is the only quantity that the survey records.
        """
        is_named = "" not in self._patterns
        if is_named and quantity not in self._patterns:
            raise InputError(f"the survey records {quantity}, but file names only {', '.join(self._patterns)}")
        pattern = self._patterns[quantity if is_named else ""]
        scan = Scan(str(pattern), grid, self._geometry, self._pairing)
        for path in matching_files(pattern):
            scan.add_samples(path, quantity, self._interval, is_named, is_alone)
        gathers = scan.gathers(quantity)
        scan.warn(with_hints=False)
        return gathers, scan.advice


def _inside(what: str, points: Floats, grid: Grid, scan: Scan) -> Floats:
    shares = (points - grid.origin) / grid.extent
    is_inside = (np.abs(shares - 0.5) <= 0.5 + BOUNDARY_TOLERANCE).all(axis=1)
    if is_inside.all():
        return points
    example = f"such as that at {describe_point(points[~is_inside][0], grid)}"
    if not is_inside.any():
        sides = zip(grid.dims, grid.origin, grid.extent, strict=True)
        spans = ", ".join(f"{axis} = {low:.10g} to {low + length:.10g}" for axis, low, length in sides)
        raise InputError(
            f"all the {what} of {scan.name} are outside the domain, {example}. The domain spans {spans}; "
            f"if the model lies elsewhere, give its lowest corner as the grid's origin{scan.advice}"
        )
    count = f"{np.count_nonzero(~is_inside)} of the {len(points)} {what}"
    warnings.warn(f"{count} of {scan.name} are outside the domain and left out, {example}", AccuracyWarning, 3)
    return np.asarray(points[is_inside])
