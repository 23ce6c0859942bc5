"""Gathers as matrix products: (readings × modes) · diag(source) · (modes × samples)."""

from itertools import pairwise

import numpy as np

from cem_pipeline.support.arrays import Floats

_TOLERANCE = 1e-6
_BAND_EDGES = (1.25, 1.7)  # as multiples of the wavelet's top frequency
_SHOTS_AT_ONCE = 16


class PlainGathers:
    """`readings` is (reading, mode), and `responses` is (mode, sample)."""

    def __init__(self, readings: Floats, responses: Floats) -> None:
        self._readings = readings
        self._responses = responses

    def fill(self, sources: Floats, out: Floats) -> None:
        """Fill `out` (shot, reading, sample) for `sources` (shot, mode)."""
        for source, gather in zip(sources, out, strict=True):
            np.matmul(self._readings * source, self._responses, out=gather)


class CompressedGathers:
    """The same to about 1e-6, and several times cheaper for each shot. No mode is dropped.

    Modes in the wavelet's band ring, but only at its frequencies, and those above follow its slope.
    So each band of modes needs only a few functions of time, and at this tolerance single precision does.
    """

    def __init__(self, readings: Floats, responses: Floats, frequencies: Floats, top_frequency: float) -> None:
        largest = float(np.linalg.norm(responses, axis=1).max()) or 1.0
        reach = float(np.abs(readings).max()) or 1.0
        self._scale = largest * reach  # taken out, so that any units fit single precision
        self._bands: list[tuple[slice, Floats, Floats]] = []
        functions = []
        edges = np.searchsorted(frequencies, 2 * np.pi * top_frequency * np.array(_BAND_EDGES))
        for first, stop in pairwise([0, *edges, len(frequencies)]):
            modes = slice(first, stop)
            left, singular, right = np.linalg.svd(responses[modes] / largest, full_matrices=False)
            rank = int(np.sum(singular > _TOLERANCE))
            functions.append(right[:rank])
            if rank:
                weights = (left[:, :rank] * singular[:rank]).T
                heard = readings[:, modes].T / reach
                self._bands.append((modes, weights.astype(np.float32, "C"), heard.astype(np.float32, "C")))
        self._functions = np.vstack(functions).astype(np.float32)

    def fill(self, sources: Floats, out: Floats) -> None:
        """Fill `out` (shot, reading, sample), which holds zeros, for `sources` (shot, mode)."""
        if not self._bands:
            return
        for start in range(0, len(sources), _SHOTS_AT_ONCE):
            some = sources[start : start + _SHOTS_AT_ONCE]
            sizes = np.abs(some).max(axis=1).clip(min=1e-300)[:, None, None]
            units = (some[:, None] / sizes).astype(np.float32)
            amounts = []  # of each function of time, as (shot, function, reading)
            for modes, weights, heard in self._bands:
                weighted = (units[..., modes] * weights).reshape(-1, len(heard))
                amounts.append((weighted @ heard).reshape(len(some), len(weights), -1))
            by_trace = np.concatenate(amounts, axis=1).transpose(0, 2, 1).reshape(-1, len(self._functions))
            gathers = out[start : start + _SHOTS_AT_ONCE]
            np.multiply((by_trace @ self._functions).reshape(gathers.shape), self._scale * sizes, out=gathers)
