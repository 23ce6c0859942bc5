"""The few rates of a machine from which every run's time is projected.

Work is counted as a vector with one entry for each unit below, so `3 * n * FLOP + CALL` is an amount of work.
The rates are those of one core. The benchmark `projections` times a set of runs, and refits them.
"""

from typing import TypeAlias

import numpy as np

from cem_pipeline.support.arrays import Floats

Work: TypeAlias = Floats

SECONDS_PER_UNIT = {
    "flop": 2e-11,  # an operation of a dense product in double precision
    "entry": 1e-9,  # one pass over one entry of an array that is too large for the processor's cache
    "indexed": 2e-8,  # an entry that is sorted, or put in its place by an index, as in sparse matrices
    "call": 2e-5,  # Python's own time for a handful of NumPy calls
    "file": 3e-3,  # opening and decoding one chunk of a store
    "byte": 2.5e-9,  # reading or writing a byte on disk
}
FLOP, ENTRY, INDEXED, CALL, FILE, BYTE = np.eye(len(SECONDS_PER_UNIT))
NO_WORK: Work = 0 * FLOP

IDLE_BYTES = 200e6  # a process that has imported the package
COMMAND_SECONDS = 1.5  # to import it
CLUSTER_SECONDS = 3.0  # to start the embedded cluster


def seconds(work: Work) -> float:
    return float(work @ np.array(list(SECONDS_PER_UNIT.values())))
