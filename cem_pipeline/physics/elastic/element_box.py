"""One element of a solid, with a factor of A = K + σM.

Its spectrum and its patch problems are both those of A, so one factor serves them. A is definite whatever the element
holds, such as loose pieces and hinges. σ lies far below the element's cutoff, and so hardly changes the basis.
"""

from functools import cached_property

import numpy as np

from cem_pipeline.linalg.node_dissection import NodeDissection
from cem_pipeline.physics.elastic.cells import CORNERS, Cells, along_sides, assembled, clamp, on_nodes
from cem_pipeline.support.arrays import Floats, Ints, Sides


class ElementBox:
    """Other elements lie beyond its `shared` sides. Its other sides are `clamped`, or free of traction."""

    def __init__(self, cells: Cells, shared: Sides, clamped: Sides, shift: float) -> None:
        self.cells = cells
        self.shared = shared
        self.shift = shift
        self._clamped = clamped
        inertia = shift * clamp(cells.mass(), clamped)
        self.inertia = assembled(inertia)  # σM
        self.factor = NodeDissection(clamp(cells.stiffness(), clamped) + inertia, shared)

    @cached_property
    def weight(self) -> Floats:
        """σ times the lumped mass of each unknown. It is zero where nothing moves."""
        cells = self.cells
        quarters = np.repeat(cells.density[..., None], len(CORNERS), axis=2) * np.prod(cells.spacing) / len(CORNERS)
        masses = on_nodes(quarters)[..., 0] * ~along_sides(cells.shape, self._clamped)
        return self.shift * np.repeat(masses.ravel(), cells.components)

    def boundary_map(self, face_modes: list[Floats] | None) -> Floats:
        """From the unknowns on its coarse faces and corners, to those of the factor's boundary.

        Each side's `face_modes` have the columns of its two corners first. With None, every node is kept.
        """
        count = self.cells.components
        numbers = np.arange(self.weight.size).reshape(*np.add(self.cells.shape, 1), count)
        places = np.full(self.weight.size, -1)
        places[self.factor.boundary] = np.arange(len(self.factor.boundary))
        corners = numbers[np.ix_([0, -1], [0, -1])].ravel()
        of_corners = (self.factor.boundary[:, None] == corners).astype(float)
        of_faces = []
        for side, (axis, end) in enumerate(np.ndindex(2, 2)):
            if not self.shared[axis][end]:
                continue
            line: Ints = np.moveaxis(numbers, axis, 0)[-end]
            rows = places[line[1:-1].ravel()]
            modes = np.eye(len(rows), len(rows) + 2 * count, 2 * count) if face_modes is None else face_modes[side]
            of_corners[np.ix_(rows, np.searchsorted(corners, line[[0, -1]].ravel()))] = modes[:, : 2 * count]
            of_faces.append(np.zeros((len(of_corners), modes.shape[1] - 2 * count)))
            of_faces[-1][rows] = modes[:, 2 * count :]
        return np.hstack([*of_faces, of_corners])
