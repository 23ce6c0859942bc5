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
    reuse: str | os.PathLike[str] | None = None,
    batch: int | None = None,
    rebuild: bool = False,
    client: "Client | Cluster | None" = None,
    workers: int | None = None,
) -> Basis:
    """Compute what the store at a path or an fsspec URL lacks, and repair what is damaged.

    `elements` counts the coarse elements along each axis, or along all. `modes` is the number of basis functions of
    an element, for all of them or as an array with one entry for each. `layers` is how many rings of neighbours a
    function reaches. `max_frequency`, about 2.5 times a Ricker wavelet's peak, chooses those that are left out, and the
    width of absorbing sides. With given modes, `weight` and `penalty` default to the paper's "partition" and "unit".
    Otherwise they are "wave" and "gap", which are more accurate at the same cost.

    `reuse` names the store of an earlier medium, from which all that the change leaves valid is copied. Its pads and
    its elements are then the defaults. It is only read.

    `batch` neighbouring elements share a Dask task. `rebuild` starts afresh, and is needed to replace a store of
    other inputs.

    Tasks run on `client`, which is left as it is, or else on an embedded cluster of `workers` processes.
    """
    request = Request(elements, modes, layers, max_frequency, weight, penalty)
    build = Build(medium, Location.of(store), request, batch, rebuild, None if reuse is None else Location.of(reuse))
    with pool_for(client, workers) as pool:
        build.run(pool)
    return open_basis(store)
