"""Gathers as matrix products: (receivers × modes) · diag(source) · (modes × samples)."""

from dataclasses import dataclass

import numpy as np

from cem_pipeline.arrays import Floats

_TOLERANCE = 1e-8
_SCRATCH_ENTRIES = 2**18  # stays in the processor's cache


@dataclass(frozen=True)
class ModalResponse:
    """Every mode's response to one wavelet. Each band of modes has a few time functions, and weights on them."""

    bands: list[tuple[slice, Floats]]
    functions: Floats | None  # (function of any band, sample); None if the weights are the samples themselves

    def gathers(self, at_receivers: Floats, sources: Floats, out: Floats) -> None:
        """Fill `out` (shot, receiver, sample) for `sources` (shot, mode)."""
        count = sum(weights.shape[0] for _, weights in self.bands)
        mixed = np.empty((len(sources), count, len(at_receivers)))
        first = 0
        for modes, weights in self.bands:
            shots_at_once = max(1, _SCRATCH_ENTRIES // weights.size)
            for start in range(0, len(sources), shots_at_once):
                shots = slice(start, start + shots_at_once)
                scaled = sources[shots, None, modes] * weights
                product = scaled.reshape(-1, weights.shape[1]) @ at_receivers[:, modes].T
                mixed[shots, first : first + len(weights)] = product.reshape(len(scaled), len(weights), -1)
            first += len(weights)
        if self.functions is None:
            out[...] = mixed.transpose(0, 2, 1)
        else:
            np.matmul(mixed.transpose(0, 2, 1), self.functions, out=out)


def plain_response(samples: Floats) -> ModalResponse:
    """`samples` is (mode, sample)."""
    return ModalResponse([(slice(None), np.ascontiguousarray(samples.T))], None)


def compressed_response(samples: Floats, frequencies: Floats, top_frequency: float) -> ModalResponse:
    """The same to 1e-8, and much cheaper for each shot. No mode is dropped.

    Modes in the wavelet's band ring, but only at its frequencies; those above it follow its slope.
    """
    split = int(np.searchsorted(frequencies, 2 * np.pi * 2 * top_frequency))
    floor = _TOLERANCE * np.linalg.norm(samples, axis=1).max()
    bands, functions = [], []
    for modes in (slice(0, split), slice(split, None)):
        left, singular, right = np.linalg.svd(samples[modes], full_matrices=False)
        if rank := int(np.sum(singular > floor)):
            bands.append((modes, np.ascontiguousarray((left[:, :rank] * singular[:rank]).T)))
            functions.append(right[:rank])
    if not 0 < sum(map(len, functions)) < samples.shape[1]:
        return plain_response(samples)
    return ModalResponse(bands, np.vstack(functions))
