"""The method written plainly, with loops and dense solves. It shares no numerics with the package."""

import itertools

import numpy as np
from scipy import linalg


def cells_of(window):
    return list(itertools.product(*(range(along.start, along.stop) for along in window)))


def whole(medium):
    return [slice(0, cells) for cells in medium.grid.shape]


def rt0(medium, window, with_free_sides):
    """A and B on a box of cells, and its unknown faces as (axis, index)."""
    grid, cells = medium.grid, cells_of(window)
    volume = np.prod(grid.spacing)
    local = (
        np.array({"consistent": [[4, 2], [2, 4]], "blended": [[5, 1], [1, 5]], "lumped": [[6, 0], [0, 6]]}[medium.mass])
        / 12
    )

    def is_unknown(axis, index):
        side = {0: "min", grid.shape[axis]: "max"}.get(index[axis])
        free = with_free_sides and side and medium.boundary[f"{grid.dims[axis]}_{side}"] == "free"
        return free or window[axis].start < index[axis] < window[axis].stop

    def faces_of(cell, axis):
        return [(axis, tuple(i + high * (a == axis) for a, i in enumerate(cell))) for high in (0, 1)]

    axes = range(len(grid.dims))
    faces = sorted({f for cell in cells for axis in axes for f in faces_of(cell, axis) if is_unknown(*f)})
    number = {face: i for i, face in enumerate(faces)}
    mass, divergence = np.zeros((len(faces), len(faces))), np.zeros((len(cells), len(faces)))
    for (row, cell), axis in itertools.product(enumerate(cells), axes):
        pair = [(end, number[face]) for end, face in enumerate(faces_of(cell, axis)) if face in number]
        for end, i in pair:
            divergence[row, i] += (2 * end - 1) * volume / grid.spacing[axis]
            for other_end, j in pair:
                mass[i, j] += volume / medium.kappa[cell] * local[end, other_end]
    return mass, divergence, faces


def weight(medium, window):
    """∫ κ Σ|∇χ|² over each cell, by Gauss quadrature."""
    kappa, spacing = medium.kappa[*window], np.array(medium.grid.spacing)
    corners = np.array(list(itertools.product((0, 1), repeat=kappa.ndim)))
    stiffness = 0
    for point in 0.5 + (corners - 0.5) / np.sqrt(3):
        factors = np.where(corners, point, 1 - point)
        gradients = factors.prod(axis=1, keepdims=True) / factors * (2 * corners - 1) / spacing
        stiffness = stiffness + gradients @ gradients.T * spacing.prod() / len(corners)

    nodes = np.array(list(np.ndindex(*(n + 1 for n in kappa.shape))))
    number = {tuple(node): i for i, node in enumerate(nodes)}
    cell_nodes = {cell: [number[tuple(cell + corner)] for corner in corners] for cell in np.ndindex(kappa.shape)}
    matrix = np.zeros((len(nodes), len(nodes)))
    for cell, own in cell_nodes.items():
        matrix[np.ix_(own, own)] += kappa[cell] * stiffness
    place = nodes / kappa.shape
    chi = np.stack([np.where(corner, place, 1 - place).prod(axis=1) for corner in corners], axis=1)
    inside = ((place > 0) & (place < 1)).all(axis=1)
    chi[inside] -= np.linalg.solve(matrix[np.ix_(inside, inside)], matrix[inside] @ chi)
    return np.array([kappa[cell] * np.trace(chi[own].T @ stiffness @ chi[own]) for cell, own in cell_nodes.items()])


def spectral_problem(medium, window):
    """The eigenvalues, P and the diagonal of S."""
    mass, divergence, _ = rt0(medium, window, with_free_sides=False)
    diagonal = weight(medium, window)
    # Inverted, because rounding swamps the low eigenvalues of (L, S) itself at high contrast.
    values, vectors = linalg.eigh(
        np.diag(diagonal), divergence @ np.linalg.solve(mass, divergence.T) + np.diag(diagonal)
    )
    return 1 / values[::-1] - 1, (vectors / np.sqrt(values))[:, ::-1], diagonal


def restriction(faces, edges, face_modes):
    """The velocities on `faces` that are left if each face between two elements keeps only its `face_modes`."""
    on_coarse_face, identity = {}, np.eye(len(faces))
    for i, (axis, index) in enumerate(faces):
        if index[axis] in edges[axis][1:-1]:
            above = tuple(int(np.searchsorted(along, at, "right")) - 1 for along, at in zip(edges, index, strict=True))
            on_coarse_face.setdefault((axis, above), []).append(i)
    restricted = [i for numbers in on_coarse_face.values() for i in numbers]
    kept = [identity[:, numbers] @ face_modes[face] for face, numbers in on_coarse_face.items()]
    return np.hstack([np.delete(identity, restricted, axis=1), *kept])


def basis_functions(medium, modes, layers, penalty, spectra=None, face_modes=None):
    """P, Q and Ψ on the whole grid, from one saddle-point solve on each whole patch; and A and B.

    `spectra` may give each element's `spectral_problem`, and `face_modes` those of each (axis, element above the face).
    """
    shape = medium.grid.shape
    edges = [[i * n // count for i in range(count + 1)] for n, count in zip(shape, modes.shape, strict=True)]

    def window(low, high):
        axes = zip(low, high, shape, modes.shape, strict=True)
        return [slice(max(a, 0) * n // count, min(b, count) * n // count) for a, b, n, count in axes]

    def numbers(box):
        return np.ravel_multi_index(np.transpose(cells_of(box)), shape)

    elements = [np.array(element) for element in np.ndindex(modes.shape)]
    owners = np.repeat(np.arange(modes.size), modes.ravel())
    p, q, constraints = np.zeros((3, np.prod(shape), modes.sum()))
    for i, element in enumerate(elements):
        box = window(element, element + 1)
        values, vectors, diagonal = spectra[tuple(element)] if spectra else spectral_problem(medium, box)
        gamma = min(max(np.append(values, np.inf)[modes.flat[i]] / 3, 1), 100) if penalty == "gap" else 1
        own = np.ix_(numbers(box), owners == i)
        p[own] = vectors[:, : modes.flat[i]]
        constraints[own] = np.sqrt(gamma) * diagonal[:, None] * p[own]

    mass, divergence, faces = rt0(medium, whole(medium), with_free_sides=True)
    number, psi = {face: i for i, face in enumerate(faces)}, np.zeros((len(faces), modes.sum()))
    for i, element in enumerate(elements):
        patch = window(element - layers, element + layers + 1)
        a, b, patch_faces = rt0(medium, patch, with_free_sides=True)
        kept = restriction(patch_faces, edges, face_modes) if face_modes else np.eye(len(a))
        a, b, c = kept.T @ a @ kept, b @ kept, constraints[numbers(patch)]
        load = np.vstack([np.zeros((len(a), modes.flat[i])), c[:, owners == i]])
        solution = np.linalg.solve(np.block([[a, -b.T], [b, c @ c.T]]), load)
        psi[np.ix_([number[face] for face in patch_faces], owners == i)] = kept @ solution[: len(a)]
        q[np.ix_(numbers(patch), owners == i)] = solution[len(a) :]
    return p, q, psi, mass, divergence, faces
