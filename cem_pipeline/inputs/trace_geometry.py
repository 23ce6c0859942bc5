"""The positions of sources and receivers in the headers of SEG-Y and SU traces."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cem_pipeline.inputs.trace_files import Headers, TraceFile
from cem_pipeline.inputs.trace_headers import is_odd_scalar, scaled
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

DEPTHS = ("elevations", "positive", "none")
WITHOUT_COORDINATES = 'pair its traces with the survey\'s by pairing = "offset" or pairing = "order"'

_FEET = 2  # a measurement system
_METRES_PER_FOOT = 0.3048
_ANGLES = {2: "seconds of arc", 3: "degrees", 4: "degrees, minutes and seconds"}  # by their coordinate units
_COORDINATES = ("source_x", "source_y", "receiver_x", "receiver_y")
_HEIGHTS = ("source_depth", "surface_elevation", "receiver_elevation")


def is_in_feet(file: TraceFile) -> bool:
    return file.file_header["measurement_system"] == _FEET


@dataclass(frozen=True)
class Geometry:
    """How a user wants the headers' lengths to be read. `GatherFiles` explains the fields."""

    depths: str | float
    datum: float | None
    scale: float | None

    def unit(self, file: TraceFile) -> float:
        """Return the size of the file's unit of length in the grid's."""
        return (_METRES_PER_FOOT if is_in_feet(file) else 1.0) * (self.scale or 1.0)

    def positions(self, file: TraceFile, headers: Headers) -> tuple[Floats, Floats]:
        """Return the sources and the receivers, each as (trace, 3), with x, y and depth."""
        unit = self.unit(file)
        x, y, receiver_x, receiver_y = (unit * scaled(headers[n], headers["coordinate_scalar"]) for n in _COORDINATES)
        below, surface, elevation = (unit * scaled(headers[name], headers["elevation_scalar"]) for name in _HEIGHTS)
        if self.depths == "elevations":
            datum = self.datum or 0.0
            depths = datum + below - surface, datum - elevation
        elif self.depths == "positive":
            depths = np.where(below != 0, below, surface), elevation
        else:
            everywhere = np.full(len(headers), 0.0 if self.depths == "none" else self.depths)
            depths = everywhere, everywhere
        return np.column_stack([x, y, depths[0]]), np.column_stack([receiver_x, receiver_y, depths[1]])

    def require_coordinates(self, file: TraceFile, headers: Headers) -> None:
        angles = [name for code, name in _ANGLES.items() if (headers["coordinate_unit"] == code).any()]
        if angles and self.scale is None:
            raise InputError(
                f"the coordinates in {file.path} are longitudes and latitudes in {angles[0]} (bytes 89–90); project "
                f"them to metres, or {WITHOUT_COORDINATES}. If they are lengths after all, set scale = 1"
            )
        if headers["offset"].any() and not any(headers[name].any() for name in _COORDINATES):
            raise InputError(f"{file.path} has offsets, but no coordinates (bytes 73–88); {WITHOUT_COORDINATES}")

    def doubts(self, headers: Headers) -> Iterator[str]:
        """Yield why the positions may be wrong, even if they match a survey's."""
        has_datum = headers["receiver_datum"].any() or headers["source_datum"].any()
        if has_datum and self.depths == "elevations" and self.datum is None:
            yield (
                "it states a datum (bytes 53–60), but depths are counted from elevation 0; "
                "set datum to the elevation at which the grid's depth is 0"
            )

    def hints(self, headers: Headers) -> Iterator[str]:
        """Yield what may explain positions that do not match a survey's."""
        if not any(headers[name].any() for name in (*_COORDINATES, *_HEIGHTS)):
            yield f"its headers hold no positions; {WITHOUT_COORDINATES}"
            return
        if self.depths == "elevations" and not any(headers[name].any() for name in _HEIGHTS):
            yield 'its headers hold no depths; give one, as in depths = 10.0, or match without them by depths = "none"'
        if self.depths == "elevations" and self.datum is None and (headers["receiver_elevation"] > 0).any():
            yield (
                'its receivers have positive elevations; set depths = "positive" if those are depths, '
                "and otherwise set datum to the elevation at which the grid's depth is 0"
            )
        scalars = np.append(headers["coordinate_scalar"], headers["elevation_scalar"])
        if self.scale is None and is_odd_scalar(scalars).any():
            odd = scalars[is_odd_scalar(scalars)][0]
            yield f"its scalar {odd} (bytes 69–72) is no power of ten; if it means an exponent, correct it with scale"
        if headers["offset"].any() and not (headers["receiver_x"].any() or headers["receiver_y"].any()):
            yield f"its receivers have offsets, but no coordinates; {WITHOUT_COORDINATES}"
