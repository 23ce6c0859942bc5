"""What a survey is solved on, as far as is known before the basis is built."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cem_pipeline.model.domain import Domain, pad_medium
from cem_pipeline.model.medium import medium_fingerprint
from cem_pipeline.model.resolution import modes_per_cell, sum_by_element
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.assembly.multiscale import MultiscaleScheme
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.online.surveys.strategy import Options
from cem_pipeline.results.writer import Identity
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.fingerprint import fingerprint

_SPONGE = "absorbing sides that reflect grazing waves"
_ODD_INTERVAL = "a default trace interval that SEG-Y cannot hold"
_STIFF = 3.0  # as a multiple of the median of the highest frequencies
_TOP_SQUARES = {"lumped": 1.0, "blended": 1.5, "consistent": 3.0}  # of ω h/2c, along one axis


@dataclass(frozen=True)
class Problem:
    scheme: str
    domain: Domain
    manifest: Manifest | None  # None for the fine scheme
    cached: set[str] = field(default_factory=set)  # the names in the store's cache

    @classmethod
    def of(cls, scheme: Scheme) -> "Problem":
        if isinstance(scheme, MultiscaleScheme):
            return cls(scheme.name, scheme.domain, scheme.manifest, scheme.derived_names())
        return cls(scheme.name, scheme.domain, None)

    @property
    def dimension(self) -> int:
        return self.manifest.coarse.dimension if self.manifest else math.prod(self.domain.shape)

    def identity(self, survey: Survey, options: Options) -> Identity:
        """That of a result. The first release gave absorbing sides a sponge, and the fine grid wider pads for it."""
        asked = as_released = replace(survey, released_times=None)
        current, outdated = self._fingerprint(self.domain, asked, options), {}
        if survey.released_times is not None:
            as_released = replace(asked, recording=replace(asked.recording, trace_times=survey.released_times))
            outdated = {self._fingerprint(self.domain, as_released, options): _ODD_INTERVAL}
        if not self.domain.is_damped or self._keeps_sponge(options):
            return Identity(current, outdated)
        released = domain = self.domain
        if domain.padding == pad_medium(domain.medium, domain.peak_frequency).padding:  # and so not an old store's
            released = pad_medium(domain.medium, domain.peak_frequency, sponge=True)
        return Identity(fingerprint(current, "layer"), {self._fingerprint(released, as_released, options): _SPONGE})

    def _keeps_sponge(self, options: Options) -> bool:
        if self.manifest is None:
            return False
        return options.means_leapfrog or self.scheme == "standard" or self.manifest.penalty != "gap"

    def _fingerprint(self, domain: Domain, survey: Survey, options: Options) -> str:
        model = (
            self.manifest.fingerprint
            if self.manifest
            else fingerprint(medium_fingerprint(domain.medium), domain.padding)
        )
        return fingerprint(model, self.scheme, survey, options)

    @property
    def has_modes(self) -> bool:
        return f"{self.scheme}-modes" in self.cached

    @cached_property
    def highest_frequency(self) -> float:
        """About the top of the spectrum, in cycles like the next."""
        domain = self.domain
        if self.manifest is None:
            return float(self._local_tops.max())
        edges, slowness = self.manifest.coarse.edges, np.sqrt(domain.rho / domain.kappa)
        typical = sum_by_element(slowness, edges) / sum_by_element(np.ones(domain.shape), edges)
        for axis, starts in enumerate(edges):
            slowness = np.minimum.reduceat(slowness, starts[:-1], axis)
        return float((self._local_tops * np.maximum(0.65 * typical / slowness, 1.0)).max())

    @cached_property
    def bulk_frequency(self) -> float:
        """About the top of the spectrum, apart from what is far faster than most of the medium."""
        tops = self._local_tops
        return float(tops[tops <= _STIFF * np.median(tops)].max())

    @cached_property
    def _local_tops(self) -> Floats:
        """The highest frequency of each cell, or by Weyl's law of each element."""
        domain = self.domain
        if self.manifest is None:
            squares = _TOP_SQUARES[domain.medium.mass] * sum(step**-2 for step in domain.spacing)
            return np.asarray(np.sqrt(squares * domain.kappa / domain.rho) / np.pi)
        coarse = self.manifest.coarse
        below_one = sum_by_element(modes_per_cell(domain, 1.0), coarse.edges)
        return np.asarray(1.1 * (coarse.modes / below_one) ** (1 / len(domain.shape)))
