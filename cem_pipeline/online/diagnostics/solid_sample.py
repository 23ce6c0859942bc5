"""What in a solid makes the grid's waves too fast or too slow. Each cause is measured on a sample of its cells."""

from functools import cached_property

import numpy as np

from cem_pipeline.linalg.node_dissection import NodeDissection
from cem_pipeline.model.accuracy.spectrum import spread
from cem_pipeline.model.elasticity import Material
from cem_pipeline.model.solid import Solid
from cem_pipeline.physics.elastic.cells import CORNERS, Cells, node_coordinates
from cem_pipeline.support.arrays import Floats

_SAMPLED_CELLS = 32
_DIRECTIONS = np.array([(np.cos(turn), np.sin(turn)) for turn in np.arange(8) * np.pi / 8])
_PHASES = np.geomspace(0.01, 2.5, 16)  # kh
_WINDOWS = 8
_WINDOW_WIDTH = 20  # cells
_MOST_SURVEYED = 1000  # windows, among which those are chosen
_SHIFT = 1e-9  # of the stiffness, which holds loose pieces
_EVERY_SIDE = ((True, True), (True, True))
# Halving the cells leaves this share of the error: half at the tip of a crack, and a quarter where all is smooth.
_LEFT_BY_HALVING = 0.45


class SolidSample:
    def __init__(self, solid: Solid) -> None:
        self._solid = solid
        places = np.flatnonzero(solid.fields["density"])
        places = places[spread(len(places), _MOST_SURVEYED)]
        slownesses = np.sqrt(solid.rho.flat[places] / solid.kappa.flat[places])
        # A wave's energy lies in each cell in proportion to the square of its slowness.
        order = np.argsort(slownesses, kind="stable")
        totals = np.cumsum(slownesses[order] ** 2)
        chosen = order[np.searchsorted(totals, totals[-1] * (np.arange(_SAMPLED_CELLS) + 0.5) / _SAMPLED_CELLS)]
        material = {name: values.flat[places[chosen]][None] for name, values in solid.fields.items()}
        self._cells = cells = Cells.of(material, solid.grid)
        christoffel = np.einsum("di,ciajb,dj->cdab", _DIRECTIONS, cells.tensor[0], _DIRECTIONS)
        self._speeds = np.sqrt(np.linalg.eigvalsh(christoffel)[..., 0] / cells.density[0, :, None])  # (cell, direction)
        self.slowness = float(np.mean(self._speeds**-2) ** 0.5)

    def dispersion(self, frequencies: Floats) -> Floats:
        """The error of the slower wave's speed: its mean over the cells' materials, in a typical direction."""
        tried, errors = self._dispersion
        logarithms = np.interp(np.log(frequencies.clip(min=tried[0])), np.log(tried), np.log(errors + 1e-12))
        return np.asarray(np.exp(logarithms))

    @cached_property
    def _dispersion(self) -> tuple[Floats, Floats]:
        cells = self._cells
        count = cells.components
        speeds = self._speeds
        steps = np.array(cells.spacing)
        frequencies = _PHASES / (2 * np.pi * self.slowness * steps.max())
        wavenumbers = np.minimum(2 * np.pi * frequencies[:, None, None] / speeds, _PHASES[-1] / steps.max())
        waves = np.exp(1j * wavenumbers[..., None] * (_DIRECTIONS * steps @ np.transpose(CORNERS)))
        stiffness, mass = (
            np.einsum("fcdm,cmanb,fcdn->fcdab", waves.conj(), each.reshape(-1, 4, count, 4, count), waves).real
            for each in (cells.stiffness(), cells.mass())
        )
        squares = np.linalg.eigvals(np.linalg.solve(mass, stiffness)).real.min(axis=-1)
        by_direction = np.mean(np.sqrt(squares) / (wavenumbers * speeds) - 1, axis=1)
        return frequencies, np.sqrt(np.mean(by_direction**2, axis=1))

    @cached_property
    def stiffening(self) -> float:
        """The fraction by which the tips of cracks, corners and thin parts speed up the longest waves."""
        fields = self._solid.fields
        counts = [max(cells // _WINDOW_WIDTH, 1) for cells in self._solid.grid.shape]
        corners = _WINDOW_WIDTH * np.argwhere(np.ones(counts, bool))
        # Each is moved by its own amount, so that no pattern of the medium can hide between them.
        room = np.maximum(np.subtract(self._solid.grid.shape, _WINDOW_WIDTH), 0)
        corners = np.minimum(corners + np.random.default_rng(0).integers(_WINDOW_WIDTH, size=corners.shape), room)
        windows = [
            {name: values[i : i + _WINDOW_WIDTH, j : j + _WINDOW_WIDTH] for name, values in fields.items()}
            for i, j in corners[spread(len(corners), _MOST_SURVEYED)]
        ]
        windows = [window for window in windows if window["density"].any()]
        uneven = [window for window in windows if any(map(np.ptp, window.values()))]
        if not uneven:
            return 0.0
        solved = [_excess_stiffness(uneven[number], self._solid) for number in spread(len(uneven), _WINDOWS)]
        return float(np.mean(solved) * len(uneven) / len(windows) / (1 - _LEFT_BY_HALVING) / 2)


def _excess_stiffness(material: Material, solid: Solid) -> float:
    """The share of its energy under shear that a window loses on cells of half the size."""
    coarse = Cells.of(material, solid.grid)
    halved = [values.repeat(2, axis=0).repeat(2, axis=1) for values in (coarse.tensor, coarse.density)]
    fine = Cells(halved[0], halved[1], tuple(step / 2 for step in coarse.spacing))
    energy = _shear_energy(coarse)
    return max(1 - _shear_energy(fine) / energy, 0.0) if energy > 0 else 0.0


def _shear_energy(cells: Cells) -> float:
    """That of two shears at 45° to each other, which are imposed on the window's sides."""
    matrices = cells.stiffness()
    diagonals = np.einsum("...ii->...i", matrices)
    diagonals *= 1 + _SHIFT
    factor = NodeDissection(matrices, _EVERY_SIDE)
    places = node_coordinates(cells.shape, cells.spacing)
    shears = places if cells.components == 1 else np.stack([places[..., ::-1], places * [1, -1]], axis=-1)
    on_sides = shears.reshape(-1, 2)[factor.boundary]
    return float(np.sum(on_sides * (factor.schur @ on_sides)))
