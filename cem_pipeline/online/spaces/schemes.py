"""The space of each scheme."""

import warnings
from typing import TypeAlias

from cem_pipeline.model import checks
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.methods import SCHEMES
from cem_pipeline.online.spaces.acoustic_space import AcousticSpace
from cem_pipeline.online.spaces.basis_space import EnrichedSpace, StandardSpace
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.online.spaces.solid_basis_space import SolidBasisSpace
from cem_pipeline.online.spaces.solid_grid_space import SolidGridSpace
from cem_pipeline.online.spaces.solid_space import SolidSpace
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.contents import KEPT_BYTES, read_domain
from cem_pipeline.store.record_sizes import memory_bytes
from cem_pipeline.support.errors import AccuracyWarning, InputError

AnySpace: TypeAlias = AcousticSpace | SolidSpace


def grid_space(domain: Domain) -> GridSpace | SolidGridSpace:
    return SolidGridSpace(domain) if domain.is_solid else GridSpace(domain)


def require_scheme(scheme: str, is_solid: bool) -> None:
    if checks.one_of("scheme", scheme, SCHEMES) == "standard" and is_solid:
        raise InputError(
            'the standard scheme is the paper\'s first-order one, which is not built for solids; use "enriched"'
        )


def open_space(store: BasisStore, scheme: str, reads_small_store: bool = False) -> AnySpace:
    """With `reads_small_store`, a store that fits in memory is read now, and is not needed afterwards."""
    is_solid = bool(store.manifest.solid)
    require_scheme(scheme, is_solid)
    if scheme == "fine":
        return grid_space(read_domain(store))
    if scheme == "enriched" and store.coarse.layers < 2 and max(store.coarse.shape) > 2:
        warnings.warn(
            "the enriched scheme needs 2 or more layers: with 1, its functions are cut off before they have "
            "decayed, and errors can be large. Build with more layers"
            + ', or use scheme = "standard"'
            * (not is_solid),
            AccuracyWarning,
            stacklevel=3,
        )
    space = SolidBasisSpace(store) if is_solid else (StandardSpace if scheme == "standard" else EnrichedSpace)(store)
    if reads_small_store and memory_bytes(store.coarse, store.manifest.format_version) < KEPT_BYTES / 2:
        space.basis.verify()
    return space
