"""The space of each scheme."""

import warnings

from cem_pipeline.model import checks
from cem_pipeline.model.methods import SCHEMES
from cem_pipeline.online.spaces.acoustic_space import AcousticSpace
from cem_pipeline.online.spaces.basis_space import EnrichedSpace, StandardSpace
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.contents import KEPT_BYTES, read_domain
from cem_pipeline.store.record_sizes import memory_bytes
from cem_pipeline.support.errors import AccuracyWarning


def open_space(store: BasisStore, scheme: str, reads_small_store: bool = False) -> AcousticSpace:
    """With `reads_small_store`, a store that fits in memory is read now, and is not needed afterwards."""
    if checks.one_of("scheme", scheme, SCHEMES) == "fine":
        return GridSpace(read_domain(store))
    if scheme == "enriched" and store.coarse.layers < 2 and max(store.coarse.shape) > 2:
        warnings.warn(
            "the enriched scheme needs 2 or more layers: with 1, its pressure functions are cut off before they "
            'have decayed, and errors can be large. Build with more layers, or use scheme = "standard"',
            AccuracyWarning,
            stacklevel=3,
        )
    space = StandardSpace(store) if scheme == "standard" else EnrichedSpace(store)
    if reads_small_store and memory_bytes(store.coarse, store.manifest.format_version) < KEPT_BYTES / 2:
        space.basis.verify()
    return space
