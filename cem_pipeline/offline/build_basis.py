"""The offline stage, as users see it."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from cem_pipeline.model.medium import Medium
from cem_pipeline.offline.build import Build
from cem_pipeline.offline.settings import Request
from cem_pipeline.runtime.cluster import Cluster, pool_for
from cem_pipeline.store.basis import Basis, open_basis
from cem_pipeline.support.location import Location

if TYPE_CHECKING:
    from distributed import Client


def build_basis(
    medium: Medium,
    store: str | os.PathLike[str],
    *,
    elements: Mapping[str, int] | int | None = None,
    modes: ArrayLike | None = None,
    layers: int | None = None,
    max_frequency: float | None = None,
    weight: str | None = None,
    penalty: str | None = None,
    face_modes: int | str | None = None,
    reuse: str | os.PathLike[str] | None = None,
    batch: int | None = None,
    rebuild: bool = False,
    client: "Client | Cluster | None" = None,
    workers: int | None = None,
) -> Basis:
    """Build the multiscale basis of a medium, in parallel, and store it.

    Only what the store lacks is computed. So the same call resumes an interrupted build, repairs a damaged store, and
    computes nothing if the store is complete. Settings that are left out are taken from the store if it exists.

    Parameters
    ----------
    medium : Medium
        The medium, with its grid and boundaries.
    store : str or path
        The folder or the fsspec URL of the Zarr store. Every worker must be able to reach it.
    elements : int or mapping of str to int, optional
        The number of coarse elements along every axis, or along each axis by name. Absorbing pads are included.
        The default is chosen from `max_frequency`.
    modes : int or array_like of int, optional
        The number of basis functions in each element: one number for all, or an array in the shape of the coarse
        grid, which then gives `elements` too. By default each element keeps the modes of its spectrum that waves up to
        `max_frequency` need.
    layers : int, optional
        The number of oversampling layers, which are the rings of neighbouring elements that a basis function reaches.
        The default is 2. In 1D and 2D it is 3 if `modes` is given, or if some cells are far faster than the rest.
    max_frequency : float, optional
        The highest frequency to resolve, in cycles per unit of time: about 2.5 times a Ricker wavelet's peak.
        A new store needs it unless `elements` and `modes` are both known. It also sets the width of the pads at
        absorbing boundaries.
    weight : {"partition", "wave"}, optional
        The weight of the spectral problem. The default is the paper's "partition" if `modes` is given. Otherwise it
        is "wave", which is more accurate at the same cost.
    penalty : {"unit", "gap"}, optional
        The penalty of the patch problem. The default is the paper's "unit" if `modes` is given. Otherwise it is
        "gap", which is more accurate at the same cost.
    face_modes : int or "all", optional
        The number of patterns of flux that are kept on each face between two elements. With "all", every fine face is
        kept, as in the paper, and that is the default if `modes` is given. Otherwise each face gets as many as its
        waves need.
    reuse : str or path, optional
        The store of an earlier medium, from which everything that the change leaves valid is copied. It is only read.
        Its pads and its frequency are kept, and its elements are the default. If it does not fit, a warning is logged
        and everything is computed afresh.
    batch : int, optional
        The most neighbouring elements that share one Dask task. The default follows from the projected cost.
    rebuild : bool, default False
        Whether to clear the store and start afresh. It is needed to replace a store of another medium or of other
        settings.
    client : distributed.Client or Cluster, optional
        The cluster on which the tasks run, which is left open. Without `client` and `workers`, the tasks run on Dask's
        default client if one is running, and otherwise on local workers.
    workers : int, optional
        The number of local worker processes to start for this call. It cannot be given with `client`. The default is
        one for each core, or fewer if that many would not fit in memory.

    Returns
    -------
    Basis
        A handle on the finished store.

    Raises
    ------
    InputError
        If a setting is invalid, if `store` holds anything but a basis of the same inputs, or if the build would not
        fit in memory or on disk, or would take over a year.
    StoreError
        If the store cannot be written, another build is writing it, or its manifest is damaged and `rebuild` is false.
    ClusterError
        If the workers cannot be reached, run other code, do not see the store, or keep dying.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> grid = cem.Grid({"y": 12, "x": 12}, extent=1.0)
    >>> medium = cem.Medium(1.0, grid=grid)
    >>> basis = cem.build_basis(medium, "basis.zarr", elements=3, modes=4, layers=2, workers=1)
    >>> basis.elements
    {'y': 3, 'x': 3}
    >>> basis.dimension
    36

    The store can be opened again later, and checked for damage.

    >>> cem.open_basis("basis.zarr").verify()
    Damage(elements=[], patches=[], arrays=[])
    """
    request = Request(elements, modes, layers, max_frequency, weight, penalty, face_modes)
    location = Location.of(store)
    reused = None if reuse is None else Location.of(reuse)
    build = Build(medium, location, request, batch, rebuild, reused)
    with pool_for(client, workers) as pool:
        build.run(pool)
    return open_basis(store)
