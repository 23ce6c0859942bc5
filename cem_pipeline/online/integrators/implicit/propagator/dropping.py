"""What a propagator leaves out."""

from dataclasses import dataclass

import numpy as np

from cem_pipeline.linalg.local_matrix import Panel
from cem_pipeline.support.arrays import Floats

INPUT_SHARE = 0.25  # of a matrix's tolerance, may be left out of each thing from which it is made


@dataclass(frozen=True)
class Tolerances:
    """Each is the 2-norm of what may be dropped from a typical row."""

    step: float  # from Q. The matrix of k steps is used k times less often, and may lose k times as much
    memory: float  # from the matrices of a PML, which err only where waves are fading
    is_single: bool  # whether single precision will do

    @property
    def dtype(self) -> type[np.floating]:
        return np.float32 if self.is_single else np.float64


def balanced(panel: Panel, null_mode: Floats, product: Floats) -> Panel:
    """The least change of a panel that gives it this product with the null mode.

    What was dropped would otherwise act as a spring, which the slowest waves feel with the square of the run's length.
    """
    shape = null_mode[panel.columns]
    defect = product - panel.values @ shape
    values = panel.values + defect @ np.linalg.pinv(shape)
    return panel._replace(values=values.astype(panel.values.dtype))
