"""Square specimens of real solids in SI units. Forces push on the top face, and receivers lie along the bottom one."""

from dataclasses import dataclass

import numpy as np

import cem_pipeline as cem

# vp, vs and density.
MORTAR, STONE, VOID = (3950.0, 2250.0, 2050.0), (5000.0, 2900.0, 2600.0), (0.0, 0.0, 0.0)
GRANITE = (5400.0, 3100.0, 2650.0)
EPOXY, STEEL = (2540.0, 1160.0, 1180.0), (5900.0, 3200.0, 7800.0)
AUSTENITE = {"c11": 204.6e9, "c12": 137.7e9, "c22": 204.6e9, "c66": 126.2e9}

TOP_OVER_PEAK = 2.5  # of a Ricker wavelet's band
SKIN = 0.02  # of the depth at either face, which has no void, so that no source or receiver lies in one


@dataclass
class Specimen:
    fields: dict
    spacing: float
    shear_speed: float  # the host's, which sets the wavelength
    cells_per_wavelength: float
    crossings: float = 1.5  # the length of the run, over the time that the host's S wave needs to cross

    @property
    def cells(self):
        return len(self.fields["density"])

    @property
    def width(self):
        return self.spacing * self.cells

    @property
    def top_frequency(self):
        return self.shear_speed / (self.cells_per_wavelength * self.spacing)

    @property
    def wavelet(self):
        return cem.Ricker(self.top_frequency / TOP_OVER_PEAK)

    @property
    def end(self):
        return self.crossings * self.width / self.shear_speed + 2 / self.wavelet.frequency

    def solid(self, boundary=None):
        grid = cem.Grid({"z": self.cells, "x": self.cells}, spacing=self.spacing)
        return cem.Solid(**self.fields, grid=grid, boundary=boundary)

    def along(self, count):
        """Places along a face. A single one lies near the middle."""
        shares = np.linspace(0.05, 0.95, count) if count > 1 else np.array([0.43])
        return np.round(shares * self.cells) * self.spacing

    def shots(self, count=1, depth=0.0):
        return cem.Shot(cem.Point({"z": depth, "x": self.along(count)}, force={"z": 1.0}), self.wavelet)

    def receivers(self, count=100, depth=None):
        return cem.Receivers({"z": self.width if depth is None else depth, "x": self.along(count)})


def gather(result):
    """Both components, as (shot, component, receiver, time)."""
    return np.stack([result.traces_velocity_x.values, result.traces_velocity_z.values], axis=1)


def _isotropic(labels, materials, spacing, cells_per_wavelength):
    """The first material is the host."""
    skin = round(SKIN * len(labels))
    for rows in (labels[:skin], labels[-skin:]):
        rows[np.array(materials)[rows, 2] == 0] = 0
    fields = dict(zip(("vp", "vs", "density"), np.moveaxis(np.array(materials)[labels], -1, 0), strict=True))
    return Specimen(fields, spacing, materials[0][1], cells_per_wavelength)


def _are_cracks(cells, length, density):
    """`density` is the number of cracks in a unit of area, times their squared half length."""
    count = round(density * (2 * cells / length) ** 2)
    return cem.cracks((cells, cells), contrast=0.0, count=count, length=length) == 0


def cracked_granite(cells, cells_per_wavelength):
    return _isotropic(_are_cracks(cells, 20, 0.1).astype(int), [GRANITE, VOID], 1e-3, cells_per_wavelength)


def concrete(cells, cells_per_wavelength, crack_density=0.0):
    labels = cem.concrete((cells, cells))
    if crack_density:
        labels[_are_cracks(cells, 40, crack_density)] = 2
    return _isotropic(labels, [MORTAR, STONE, VOID], 5e-4, cells_per_wavelength)


def austenite(cells, cells_per_wavelength):
    angle = cem.grains((cells, cells), grain_size=12)
    fields = {"stiffness": AUSTENITE, "angle": angle, "density": np.full(angle.shape, 7900.0)}
    return Specimen(fields, 2e-5, 3100.0, cells_per_wavelength)


def steel_in_epoxy(cells, cells_per_wavelength):
    labels = cem.concrete((cells, cells), fraction=0.3, stone_size=16, porosity=0.0)
    return _isotropic(labels, [EPOXY, STEEL], 1e-4, cells_per_wavelength)
