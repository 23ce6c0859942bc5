"""The penalty γ in a patch problem, B ψ + γ C Cᵀq = √γ C e with C = S P.

The penalty leaves the global space as it is. It sets how fast each basis function decays, and so the error of
truncating it to a patch. With the paper's γ = 1, the kept modes are constrained so weakly that this error falls only
about threefold with each oversampling layer. With a γ beyond the spectral gap, the modes left out take over, and the
decay slows again.
"""

import numpy as np

from cem_pipeline.basis.eigenpairs import Spectrum

PENALTIES = ("unit", "gap")

# Stores hold the name and not the number, so another rule needs another name.
_SHARE_OF_GAP = 1 / 3
_LARGEST_PENALTY = 100.0


def element_penalty(spectrum: Spectrum, kind: str) -> float:
    """γ for one element, by the rule that `kind` names."""
    if kind == "unit":
        return 1.0
    gap = spectrum.eigenvalues[-1]
    return float(np.clip(_SHARE_OF_GAP * gap, 1.0, _LARGEST_PENALTY))
