"""The memory of a block that grows with the survey's counts, whichever plan solves it.

The constants count the copies that the code makes. tests/runtime/test_admission.py holds them against measured peaks.
"""

from cem_pipeline.model.survey import RECEIVER_BYTES
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.physics.channels import CHANNEL_VALUES
from cem_pipeline.support.arrays import SLAB_VALUES

_LOAD_BYTES = 24  # for each unknown, with its copies
_TERM_BYTES = 1500  # of a term's shape, wavelet and footprint, as Python objects
_TIME_BYTES = 150  # for each sample: the times in their several forms, and a wavelet's slope there
_WEIGHT_BYTES = 500  # of one channel in one trace, as an entry of a dictionary
_PACKED_WEIGHT_BYTES = 20  # and in each shot's sparse rows
_CHANNEL_COPIES = 3
_SLAB_COPIES = 4
_FIELD_BYTES = 50  # for each value of the fields that are rebuilt together
_FIELD_VALUES_AT_ONCE = 2**24
_MAP_FIELDS_AT_ONCE = 32  # at least, on a basis
_MAP_BYTES = 32  # for each of their values


def slab_bytes(values: float) -> float:
    """The temporary arrays of work on that many values, which is done a slab at a time."""
    return 8 * _SLAB_COPIES * min(values, SLAB_VALUES)


def receiver_bytes(workload: Workload[Outline], shots: int) -> float:
    """Their footprints, their times and the near-source correction, without the traces themselves."""
    recording = workload.survey.recording
    outline = workload.outline
    each = RECEIVER_BYTES + (outline.correction_bytes if workload.options.near_source else 0.0)
    total: float = workload.readings * each + _TIME_BYTES * workload.computed_samples
    if recording.is_plain:
        return total
    total += recording.trace_count * 2.0**outline.axes * (_WEIGHT_BYTES + shots * _PACKED_WEIGHT_BYTES)
    if recording.records_integrals:
        of_shot = workload.readings * workload.computed_samples
        total += 8 * _CHANNEL_COPIES * max(of_shot, min(shots * of_shot, CHANNEL_VALUES)) + slab_bytes(4 * of_shot)
    return total


def source_bytes(workload: Workload[Outline], terms: int, loads: int) -> float:
    """That of shots with several terms each. A shot's only load is counted with its states."""
    if workload.columns_per_shot == 1:
        return 0.0
    outline = workload.outline
    total: float = terms * _TERM_BYTES + loads * _LOAD_BYTES * outline.dimension
    if outline.correction_bytes:
        total += 8 * loads * (workload.readings + outline.element_values)
        total += slab_bytes(terms * max(workload.samples, workload.readings)) / 2
    return total


def field_bytes(workload: Workload[Outline], shots: int) -> float:
    """The fields of snapshots and of maps, while they are rebuilt on the cells."""
    outline = workload.outline
    of_snapshots = min(shots * workload.snapshot_values, max(_FIELD_VALUES_AT_ONCE, 3 * outline.cells))
    values = outline.cells * max(len(workload.survey.recording.components), 1)
    at_once = max(SLAB_VALUES // outline.cells, 1 if outline.scheme == "fine" else _MAP_FIELDS_AT_ONCE)
    return _FIELD_BYTES * of_snapshots + _MAP_BYTES * values * min(shots * workload.map_samples, at_once)
