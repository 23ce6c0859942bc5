"""Every case. A new one is a module in `cases/`, and a line here."""

from benchmarks.cases import (
    automatic,
    beams,
    builds,
    examples,
    gradients,
    large_scan,
    million,
    paper,
    projections,
    races,
    regions,
    solid_speeds,
    solids,
    true_wave,
)

HEADLINES = [
    races.BONE.case("bone", minutes=3),
    races.BONE_3D.case("bone-3d", minutes=6),
    races.CONCRETE.case("concrete", minutes=8),
    races.MARMOUSI.case("marmousi", minutes=2),
    races.CHANNELS.case("channels", minutes=8),
]
_LARGE = [
    races.ABSORBING_BONE.case("bone-absorbing", minutes=7),
    races.LARGE_BONE_3D.case("bone-3d-large", minutes=16),
    races.CRACKS.case("cracks", minutes=12),
    automatic.CASE,
    beams.CASE,
    builds.BUILDS,
    builds.TASKS,
    examples.LARGE_MEDIA,
    examples.SURVEYS,
    gradients.CASE,
    large_scan.CASE,
    million.CASE,
    paper.DIFFERENCES,
    paper.EXAMPLE2,
    projections.CASE,
    regions.CASE,
    solid_speeds.CASE,
    solids.BASES,
    solids.GRIDS,
    true_wave.GRAZING,
    true_wave.RANDOM,
]
CASES = HEADLINES + sorted(_LARGE, key=lambda case: case.minutes)
BY_NAME = {case.name: case for case in CASES}
