"""Face modes of a solid: the few patterns of displacement that waves cause along a coarse face.

As in a fluid, seeded plane waves w are bent to the fine detail by (K + a²M) u = (a² + ω²) M w in a box around the face.
Voids cut the face into segments, which share no mode, so that nothing passes across a gap. Each segment moves linearly
between its two ends, which holds its rigid motions exactly. Its further modes are the leading singular vectors of what
that leaves of the samples, in the norm of their energy.
"""

import math

import numpy as np

from cem_pipeline.basis.face_box import FaceBox
from cem_pipeline.linalg.node_dissection import NodeDissection, live_inverse
from cem_pipeline.model.elasticity import Material, extreme_moduli
from cem_pipeline.model.grid import Grid
from cem_pipeline.physics.elastic.cells import Cells, along_sides, clamp, node_coordinates, on_corners, on_nodes
from cem_pipeline.support.arrays import Floats, Sides

_SCREENING = 1 / 3  # a, over the highest angular frequency
_BAND = (0.1, 1.1)  # the frequencies of the samples, over the highest
_SLOW_QUANTILE = 0.25  # of the speeds and the moduli in the box, which set the wavelengths and the scale of energy
_FEWEST_WAVELENGTHS = 0.8  # along a face, because the basis functions vary on that scale at any frequency
_SAMPLES_PER_WAVELENGTH = 8  # along the face, for each component
_SAMPLES_PER_MODE = 2
_TAIL = 0.003  # the root of the energy that is left out, over that of the same wave in a square as wide as the face
_FEWEST = 2  # modes of a segment for each component, without which a thin plate could not bend freely


def solid_face_modes(material: Material, grid: Grid, box: FaceBox, frequency: float, count: int | None) -> Floats:
    """The displacements of a face's inner nodes, as (unknown, column): for each of its two corners, and then its modes.

    Without a `count`, there are as many modes as waves up to `frequency` need.
    """
    cells = Cells.of(material, grid)
    components = cells.components
    first, last = box.spans[1 - box.axis]
    plane, _ = box.spans[box.axis]
    is_joined = (np.moveaxis(cells.density, box.axis, 0)[plane - 1 : plane + 1, first:last] > 0).any(axis=0)
    segments = np.flatnonzero(np.diff(is_joined, prepend=False, append=False)).reshape(-1, 2).tolist()
    nodes = np.arange(last - first + 1)
    hats = {0: np.zeros(len(nodes)), last - first: np.zeros(len(nodes))}
    for start, stop in segments:
        for end, values in ((start, [1.0, 0.0]), (stop, [0.0, 1.0])):
            hats[end] = np.interp(nodes, [start, stop], values, left=0.0, right=0.0)
    linear = np.kron(np.column_stack(list(hats.values())), np.eye(components))
    further: list[Floats] = []
    if segments:
        energy, samples = _sampled(cells, material, box, frequency, count)
        on_face = slice(components * first, components * (last + 1))
        at_ends = samples[on_face].reshape(len(nodes), components, -1)[list(hats)].reshape(linear.shape[1], -1)
        left = samples[on_face] - linear @ at_ends
        inner = [slice(components * (start + 1), components * stop) for start, stop in segments]
        most = None if count is None else max(count - linear.shape[1] + 2 * components, 0)
        further = _leading_patterns(energy[on_face, on_face], left, inner, components, most)
    return np.asarray(np.column_stack([linear, *further])[components:-components], np.float32)


def _leading_patterns(
    energy: Floats, samples: Floats, segments: list[slice], components: int, count: int | None
) -> list[Floats]:
    """The singular vectors of all the segments, the largest first."""
    patterns = []
    squares: list[float] = []
    for inner in segments:
        factor = np.linalg.cholesky(energy[inner, inner])
        vectors, values, _ = np.linalg.svd(factor.T @ samples[inner], full_matrices=False)
        columns = np.zeros((len(samples), len(values)))
        columns[inner] = np.linalg.solve(factor.T, vectors)
        patterns += list(columns.T / np.abs(columns).max(axis=0)[:, None])
        values[: _FEWEST * components] += 1.0
        squares += (values**2).tolist()
    order = np.argsort(squares, kind="stable")
    needed = int(np.sum(np.cumsum(np.take(squares, order)) > _TAIL**2)) if count is None else count
    return [patterns[number] for number in order[::-1][:needed]]


def _sampled(
    cells: Cells, material: Material, box: FaceBox, frequency: float, count: int | None
) -> tuple[Floats, Floats]:
    """The energy of displacements on the face's line through the box in the unit of the samples, and those there."""
    is_solid = cells.density > 0
    moduli = extreme_moduli(material)[0][is_solid]
    speed = float(np.quantile(np.sqrt(moduli / cells.density[is_solid]), _SLOW_QUANTILE))
    first, last = box.spans[1 - box.axis]
    length = (last - first) * cells.spacing[1 - box.axis]
    wavelengths = max(frequency * length / speed, _FEWEST_WAVELENGTHS)
    top = 2 * np.pi * wavelengths * speed / length
    number = math.ceil(cells.components * _SAMPLES_PER_WAVELENGTH * (wavelengths + 1))
    random = np.random.default_rng(0)
    frequencies = top * random.uniform(*_BAND, max(number, _SAMPLES_PER_MODE * min(count or 0, 2 * (last - first))))
    waves = _plane_waves(cells, np.minimum(frequencies / speed, np.pi / max(cells.spacing)), random)

    mass = clamp(cells.mass(), box.closed)
    matrices = clamp(cells.stiffness(), box.closed) + (_SCREENING * top) ** 2 * mass
    # Springs pull the sides where the box is cut out of the domain along with the waves.
    is_cut = np.repeat(along_sides(cells.shape, box.cut)[..., None], cells.components, axis=2)
    diagonals = np.einsum("...ii->...i", matrices)
    springs = diagonals * on_corners(is_cut.astype(float))
    diagonals += springs
    masses = mass.sum(axis=-1)

    plane, _ = box.spans[box.axis]
    energy: Floats | float = 0.0
    on_line: Floats | float = 0.0
    for start, stop, sides in ((0, plane, (False, True)), (plane, cells.shape[box.axis], (True, False))):
        half = (slice(None),) * box.axis + (slice(start, stop),)
        kept: Sides = (sides, (False, False)) if box.axis == 0 else ((False, False), sides)
        factor = NodeDissection(matrices[half], kept)
        inertia = on_nodes(masses[half])[..., None] * (frequencies**2 + (_SCREENING * top) ** 2)
        loads = (inertia + on_nodes(springs[half])[..., None]) * waves[*half[:-1], start : stop + 1]
        energy = energy + factor.schur
        on_line = on_line + factor.condense(loads.reshape(-1, len(frequencies)))[factor.boundary]
    samples = live_inverse(np.array([energy]))[0] @ on_line
    scale = np.quantile(moduli, _SLOW_QUANTILE) * length**2 * len(frequencies)
    return np.asarray(energy / scale), samples


def _plane_waves(cells: Cells, wavenumbers: Floats, random: np.random.Generator) -> Floats:
    """Waves of any direction and polarisation whose strains are about 1, as (*node, component, wave)."""
    directions, turns, phases = random.uniform(0, 2 * np.pi, (3, len(wavenumbers)))
    coordinates = node_coordinates(cells.shape, cells.spacing)
    down = np.exp(1j * (np.outer(coordinates[:, 0, 0], wavenumbers * np.cos(directions)) + phases))
    across = np.exp(1j * np.outer(coordinates[0, :, 1], wavenumbers * np.sin(directions)))
    polarisations = np.array([np.cos(turns), np.sin(turns)]) if cells.components == 2 else np.ones((1, len(turns)))
    return np.asarray((down[:, None] * across).real[:, :, None] * (np.sqrt(2) * polarisations / wavenumbers))
