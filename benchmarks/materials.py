"""Samples of real materials, in SI units, each with a survey that sends a pulse through it."""

from dataclasses import dataclass

import numpy as np
from common import write_workflow
from scipy import ndimage

import cem_pipeline as cem

# Speed of sound and density.
MARROW, BONE = (1450.0, 950.0), (3300.0, 1900.0)
MORTAR, STONE = (3950.0, 2050.0), (5000.0, 2600.0)
WATER, AIR = (1480.0, 1000.0), (343.0, 1.2)

TOP_OVER_PEAK = 2.5  # of a Ricker wavelet's band
SKIN = 0.06  # of a porous sample's depth, which is left plain so that no source or receiver lies in a pore


@dataclass
class Sample:
    """A square or a cube with rigid walls. Shots lie near its top, and receivers near its bottom."""

    labels: np.ndarray
    materials: list  # for each label; the first is the host, which sets the wavelength
    spacing: float
    cells_per_wavelength: float
    crossings: float = 1.5  # the length of the run, over the time that the host's sound needs to cross

    @property
    def dims(self):
        return ["z", "x"] if self.labels.ndim == 2 else ["z", "y", "x"]

    @property
    def width(self):
        return self.spacing * len(self.labels)

    @property
    def top_frequency(self):
        return self.materials[0][0] / (self.cells_per_wavelength * self.spacing)

    @property
    def wavelet(self):
        return cem.Ricker(self.top_frequency / TOP_OVER_PEAK)

    @property
    def end(self):
        return self.crossings * self.width / self.materials[0][0] + 2 / self.wavelet.frequency

    def coefficients(self):
        """κ and ρ of the equation, which are 1/density and 1/(bulk modulus)."""
        speeds, densities = np.array(self.materials).T
        return (1 / densities)[self.labels], (1 / (densities * speeds**2))[self.labels]

    def medium(self, mass="blended", boundary=None):
        kappa, rho = self.coefficients()
        grid = cem.Grid(dict(zip(self.dims, self.labels.shape, strict=True)), spacing=self.spacing)
        return cem.Medium(kappa, rho, grid=grid, mass=mass, boundary=boundary)

    def points(self, depth, count):
        """Centres of cells on a line across the sample, as (point, axis). A single one lies near the middle."""
        along = np.linspace(0.05, 0.95, count) if count > 1 else np.array([0.43])
        columns = [np.full(count, depth), *[np.full(count, 0.52)] * (self.labels.ndim - 2), along]
        return (np.floor(np.stack(columns, axis=1) * len(self.labels)) + 0.5) * self.spacing

    def shots(self, count=1):
        places = [dict(zip(self.dims, point, strict=True)) for point in self.points(SKIN / 2, count).tolist()]
        return [cem.Shot(cem.Point(place), self.wavelet) for place in places]

    def receivers(self, count=100):
        return cem.Receivers(dict(zip(self.dims, self.points(1 - SKIN / 2, count).T, strict=True)))

    def workflow(self, folder, shots=1, receivers=100, mass="blended", **tables):
        """Write the sample and its survey for the `cem` command."""
        np.save(folder / "labels.npy", self.labels)
        speeds, densities = (
            {str(i): value for i, value in enumerate(each)} for each in zip(*self.materials, strict=True)
        )
        sources = dict(zip(self.dims, self.points(SKIN / 2, shots).T.tolist(), strict=True))
        wavelet = {"kind": "ricker", "frequency": self.wavelet.frequency}
        return write_workflow(
            folder / "sample.toml",
            grid={"dims": self.dims, "spacing": self.spacing, "mass": mass},
            medium={
                "velocity": {"file": "labels.npy", "labels": speeds},
                "density": {"file": "labels.npy", "labels": densities},
            },
            shots=[{"shape": {"kind": "point", "at": sources}, "wavelet": wavelet}],
            receivers={"at": dict(zip(self.dims, self.points(1 - SKIN / 2, receivers).T.tolist(), strict=True))},
            time={"end": self.end, "trace_interval": self.end / 400},
            **tables,
        )


def bone(shape, cells_per_wavelength):
    """A quarter is bone, in trabeculae 0.2 mm thick."""
    return Sample(cem.trabecular_bone(shape), [MARROW, BONE], 5e-5, cells_per_wavelength)


def concrete(shape, cells_per_wavelength):
    """Stones of up to 32 mm, and 0.5% of air pores. Without shear stiffness, more pores would stop the wave."""
    labels = cem.concrete(shape, porosity=0.005, pore_size=6)
    return Sample(_with_skins(labels), [MORTAR, STONE, AIR], 1e-3, cells_per_wavelength)


def shear_in_concrete(shape, cells_per_wavelength):
    """Shear-horizontal waves, with 5% of pores. Their κ is the shear modulus, and their ρ the density."""
    labels = cem.concrete(shape, porosity=0.05)
    shear_speeds_and_densities = [(2250.0, 2050.0), (2900.0, 2600.0), (2250.0, 0.205)]
    materials = [(speed, 1 / (density * speed**2)) for speed, density in shear_speeds_and_densities]
    return Sample(_with_skins(labels), materials, 1e-3, cells_per_wavelength)


def bubbly_water(shape, cells_per_wavelength, bubbles=40):
    """Bubbles of air, 5 cells wide, at random places."""
    is_water = np.ones(shape, bool)
    is_water[tuple(np.random.default_rng(0).integers(0, shape, (bubbles, len(shape))).T)] = False
    labels = (ndimage.distance_transform_edt(is_water) < 2.5).astype(np.uint8)
    return Sample(_with_skins(labels), [WATER, AIR], 1e-4, cells_per_wavelength)


def _with_skins(labels):
    skin = round(SKIN * len(labels))
    labels[:skin] = labels[-skin:] = 0
    return labels
