"""The penalty γ in a patch problem, B ψ + γ C Cᵀq = √γ C e with C = S P.

It leaves the global space as it is, and sets how fast each function decays, which is what a patch cuts off. With
the paper's γ = 1, the kept modes are held so loosely that it falls only about threefold with each layer.
With a γ beyond the spectral gap, the modes left out take over, and the decay slows again.
"""

import numpy as np

from cem_pipeline.basis.spectral import Spectrum

PENALTIES = ("unit", "gap")

# Stores hold the name and not the number, so another rule needs another name.
_SHARE_OF_GAP = 1 / 3
_LARGEST = 100.0


def element_penalty(spectrum: Spectrum, kind: str) -> float:
    return 1.0 if kind == "unit" else float(np.clip(_SHARE_OF_GAP * spectrum.eigenvalues[-1], 1.0, _LARGEST))
