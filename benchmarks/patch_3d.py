"""An interior patch of workflows/inclusions3d.toml: nested dissection against LAPACK's banded Cholesky."""

import timeit
from dataclasses import replace

import numpy as np
from common import WORKFLOWS, relative, report
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

import cem_pipeline as cem
from cem_pipeline.basis.patch import solve_patch
from cem_pipeline.offline.settings import make_manifest
from cem_pipeline.physics.acoustic.condensation import condense
from cem_pipeline.physics.acoustic.element_modes import counted_spectrum
from cem_pipeline.support.threads import one_blas_thread

CENTRE = (4, 4, 4)


def lower_band(faces, stiffness):
    """The face system in band storage, in the narrower of two orders, and the place of each unknown."""
    matrix = sparse.csr_array((faces.size + 1,) * 2)
    for element in stiffness:
        unknowns = faces.rows(element)
        rows, columns = np.meshgrid(unknowns, unknowns)
        matrix += sparse.csr_array((stiffness[element].ravel(), (rows.ravel(), columns.ravel())), matrix.shape)
    matrix = matrix[:-1, :-1]
    by_position = sorted(
        faces.unknowns, key=lambda face: [i - 0.5 * (axis == face[0]) for axis, i in enumerate(face[1])]
    )
    orders = np.concatenate([faces.unknowns[face] for face in by_position]), reverse_cuthill_mckee(matrix, True)
    entries = matrix.tocoo()
    place = min(map(np.argsort, orders), key=lambda place: (place[entries.row] - place[entries.col]).max())
    rows, columns = place[entries.row], place[entries.col]
    band, lower = np.zeros(((rows - columns).max() + 1, faces.size), order="F"), rows >= columns
    band[(rows - columns)[lower], columns[lower]] = entries.data[lower]
    return band, place


@one_blas_thread()
def main():
    workflow = cem.load_workflow(WORKFLOWS / "inclusions3d.toml")
    medium, manifest = workflow.medium, make_manifest(workflow.medium, replace(workflow._request, face_modes="all"))
    coarse, patch = manifest.coarse, manifest.coarse.patch(CENTRE)
    elements = {}
    for index in patch:
        cells = medium.kappa[coarse.window(index)], medium.rho[coarse.window(index)], medium.grid.spacing, medium.mass
        spectrum = counted_spectrum(*cells, manifest.weight, int(coarse.modes[index]))
        elements[patch.local(index)] = condense(*cells, spectrum, manifest.penalty)
    stiffness, centre = {index: element.stiffness() for index, element in elements.items()}, patch.local(CENTRE)
    faces, loads = coarse.faces(patch), elements[centre].loads()
    band, place = lower_band(faces, stiffness)
    placed = np.zeros((faces.size, loads.shape[1]))
    placed[place[faces.rows(centre)]] = loads

    def dissected():
        return solve_patch(faces, stiffness.__getitem__, centre, loads)

    def banded():
        return lapack.dpbtrs(lapack.dpbtrf(work, lower=True, overwrite_ab=True)[0], placed, lower=True)[0][place]

    work = band.copy(order="F")
    report(
        f"{faces.size:,} unknowns, band of {len(band):,}: the two solutions differ by",
        f"{relative(dissected(), banded()):.0e}",
    )
    ours = min(timeit.repeat(dissected, number=1, repeat=5))
    theirs = min(timeit.repeat(banded, setup=lambda: np.copyto(work, band), number=1, repeat=3))
    report("nested dissection, assembly included", f"{ours:.3f} s")
    report("banded Cholesky, assembly left out", f"{theirs:.3f} s")
    report("ratio", f"{theirs / ours:.1f}×", "at least 3×")


if __name__ == "__main__":
    main()
