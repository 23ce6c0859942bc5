"""The rival in solids: the same waves by Deepwave's staggered finite differences, compiled, with a shot on each core.

Its normal stresses lie at the centres of our cells, and each velocity on the faces normal to it. So the surface of a
void lies where ours does. Arrays, positions and forces are in the order (z, x).
"""

import math
import os
import time
import warnings
from dataclasses import dataclass

import deepwave
import numpy as np
import torch
from deepwave import time_dispersion
from scipy import ndimage, sparse
from scipy.interpolate import CubicSpline

from benchmarks.rivals.averages import cell_averages

# It tells of the wall behind the rim of vacuum, which no wave reaches.
warnings.filterwarnings("ignore", category=deepwave.ZeroWidthFaceWarning)

REACH = 3  # in cells, of the nodes that stand for a point
DEGREE = 3  # of the polynomials that they read exactly
FADING = 0.5  # periods past the end, over which traces fade out before their dispersion in time is removed


@dataclass
class Problem:
    vp: np.ndarray
    vs: np.ndarray
    density: np.ndarray  # 0 is a void
    spacing: float | tuple
    source: tuple  # positions are from the grid's corner
    force: tuple
    wavelet: object  # a cem.Ricker
    receivers: np.ndarray  # (receiver, axis)
    times: np.ndarray
    absorbing: tuple = ()  # sides such as "z_max"; the others are free


class Solver:
    """`cells` gives a coarser or a finer copy of the medium, and `step_share` a shorter step than the longest.

    `undisperse` removes the steps' own dispersion. That is of no use at order 2, where it offsets that of the grid.
    """

    def __init__(self, problem, cells=None, order=2, dtype=torch.float32, step_share=1.0, undisperse=False, pml=12):
        self.problem = problem
        self.cells = tuple(cells or problem.density.shape)
        self._order = order
        self._dtype = dtype
        self._undisperse = undisperse
        self._spacing = np.multiply(problem.spacing, problem.density.shape) / self.cells
        is_open = np.array([[f"{axis}_{end}" in problem.absorbing for end in ("min", "max")] for axis in "zx"])
        assert is_open.sum() == len(problem.absorbing), f"unknown sides among {problem.absorbing}"
        self._pml = (pml * is_open).ravel().tolist()
        self._rim = np.where(is_open, 0, 1)
        lame, shear, density = (np.pad(values, self._rim) for values in resampled(problem, self.cells))
        self._is_solid = density > 0
        self._is_deep = ndimage.binary_erosion(self._is_solid, np.ones((3, 3)), border_value=1)
        buoyancy = self._is_solid / np.where(self._is_solid, density, 1.0)
        self._models = [torch.tensor(values, dtype=dtype) for values in (lame, shear, buoyancy)]

        # Deepwave takes no longer step than this bound allows, which pairs the stiffest cell with the lightest.
        bound = math.sqrt((lame + 2 * shear + np.abs(lame)).max() * buoyancy.max())
        self.caution = bound / math.sqrt(((lame + 2 * shear) * buoyancy).max())  # over the fastest P wave
        self._courant = 0.9999 * deepwave.discretisation.critical_courant_number(order, propagator="elastic")
        self.step = 0.999 * step_share * self._courant / bound / np.linalg.norm(1 / self._spacing)
        self._fading = math.ceil(FADING / problem.wavelet.frequency / self.step) if undisperse else 0
        self.steps = math.ceil(problem.times[-1] / self.step) + 3 + self._fading
        self._sources = [self._readings([problem.source], axis) for axis in range(2)]
        self._receivers = [self._readings(problem.receivers, axis) for axis in range(2)]

    def shoot(self, cores=None):
        """The traces by name as (receiver, time), and the seconds for each shot when every core runs one."""
        cores = cores or os.cpu_count()
        torch.set_num_threads(cores)
        survey = self._survey(cores)
        started = time.perf_counter()
        with torch.no_grad():
            output = deepwave.elastic(
                *self._models,
                self._spacing.tolist(),
                float(self.step),
                accuracy=self._order,
                pml_width=self._pml,
                pml_freq=self.problem.wavelet.frequency,
                courant_number=self._courant,
                **survey,
            )
        seconds = (time.perf_counter() - started) / cores
        assert output.info.step_ratio == 1, "Deepwave divided the step"
        recorded = {"velocity_z": output.receiver_amplitudes_y, "velocity_x": output.receiver_amplitudes_x}
        traces = {}
        for (name, at_nodes), (_, weights) in zip(recorded.items(), self._receivers, strict=True):
            traces[name] = self._at_times(weights @ at_nodes[0].double().numpy())
        return traces, seconds

    def _survey(self, shots):
        wavelet = torch.tensor(self.problem.wavelet(self.step * np.arange(self.steps)))
        if self._undisperse:
            wavelet = time_dispersion.correct_source(wavelet, float(self.step))
        survey = {}
        for axis, name in enumerate("yx"):  # Deepwave's names
            survey[f"receiver_locations_{name}"] = torch.tensor(self._receivers[axis][0])
            if self.problem.force[axis]:
                nodes, weights = self._sources[axis]
                densities = weights.toarray()[0] * self.problem.force[axis] / self._spacing.prod()
                survey[f"source_locations_{name}"] = torch.tensor(nodes)
                survey[f"source_amplitudes_{name}"] = torch.outer(torch.tensor(densities), wavelet).to(self._dtype)
        return {name: values.repeat(shots, 1, 1) for name, values in survey.items()}

    def _at_times(self, traces):
        """A force acts at whole steps, and the velocity of the same index is that of half a step before."""
        times = self.step * np.arange(self.steps)
        spline = CubicSpline(times - self.step / 2, traces, axis=1)
        if self._undisperse:
            whole = spline(times)
            whole[:, -self._fading :] *= np.cos(np.linspace(0, np.pi / 2, self._fading)) ** 2
            corrected = time_dispersion.correct_receivers(torch.tensor(whole), float(self.step))
            spline = CubicSpline(times, corrected.numpy(), axis=1)
        return spline(self.problem.times)

    def _readings(self, points, axis):
        """The nodes of one component that some points need, and the matrix from those to the points."""
        stencils = [self._stencil(np.divide(point, self._spacing) + self._rim[:, 0], axis) for point in points]
        nodes, weights = (np.concatenate(parts) for parts in zip(*stencils, strict=True))
        rows = np.repeat(np.arange(len(points)), [len(own) for own, _ in stencils])
        nodes, columns = np.unique(nodes, axis=0, return_inverse=True)
        return nodes, sparse.csr_array((weights, (rows, columns.ravel())))

    def _stencil(self, place, axis):
        """Deepwave's own interpolation would reach into voids and across cracks. This keeps to the point's side."""
        low = np.maximum(np.floor(place).astype(int) - REACH - 1, 0)
        pieces, _ = ndimage.label(self._is_solid[tuple(slice(start, start + 2 * REACH + 3) for start in low)])
        cells = np.argwhere(pieces)
        nearest = cells[np.linalg.norm(cells + low + 0.5 - place, axis=1).argmin()]
        cells = np.argwhere(pieces == pieces[tuple(nearest)]) + low
        along = np.eye(2, dtype=int)[axis]
        nodes = np.unique(np.concatenate([cells, cells - along]), axis=0)  # a node is its cell's high face
        nodes = nodes[(nodes[:, axis] >= 0) & (nodes[:, axis] < self._is_solid.shape[axis] - 1)]
        # Wide stencils get the nodes next to a surface wrong, however fine the grid, so deeper ones stand in.
        is_deep = self._is_deep[tuple(nodes.T)] & self._is_deep[tuple((nodes + along).T)]
        if self._order > 2 and is_deep.sum() >= (DEGREE + 1) ** 2:
            nodes = nodes[is_deep]
        offsets = nodes + 0.5 + along / 2 - place
        powers = [(i, j) for i in range(DEGREE + 1) for j in range(DEGREE + 1 - i)]
        moments = np.prod(offsets ** np.array(powers)[:, None], axis=2)
        # Of all weights with the right moments, these are the most compact.
        nearness = 1 / (0.01 + np.sum(offsets**2, axis=1)) ** 2
        weights = nearness * np.linalg.lstsq(moments * nearness, np.eye(len(powers))[0], rcond=1e-9)[0]
        return nodes, weights


def resampled(problem, cells):
    """λ, μ and the density on another grid over the same box, with harmonic means of the solid part's moduli.

    A coarser cell is a void if a crack one fine cell wide runs through half of it, so that cracks stay open.
    """
    is_solid = problem.density > 0
    share = cell_averages(is_solid.astype(float), cells)
    ratio = max(*np.divide(is_solid.shape, cells), 1.0)
    is_kept = 1 - share < 0.5 / ratio - 1e-9

    def mean(values):
        return np.where(
            is_kept, cell_averages(np.where(is_solid, values, 0.0), cells) / np.where(is_kept, share, 1.0), 0.0
        )

    def modulus(speed):
        compliance = mean(1 / np.where(is_solid, problem.density * speed**2, 1.0))
        return is_kept / np.where(is_kept, compliance, 1.0)

    shear = modulus(problem.vs)
    return modulus(problem.vp) - 2 * shear, shear, mean(problem.density)
