"""The races against finite differences, with the settings among which each rival may choose."""

from dataclasses import replace
from functools import partial

from benchmarks.bench import Bench
from benchmarks.media import materials, models, specimens
from benchmarks.media.experiment import Experiment
from benchmarks.race import Race, Solves
from benchmarks.rivals.search import Deepwave, Devito, ImplicitFineGrid, Setting

_ABSORBING = dict.fromkeys(["z_min", "z_max", "x_min", "x_max"], "absorbing")
_MODAL = {"integrator": "modal"}


def bone(bench: Bench) -> Experiment:
    return replace(materials.bone(bench.size((800, 800), (48, 48)), cells_per_wavelength=32), mass="lumped")


def absorbing_bone(bench: Bench) -> Experiment:
    experiment = materials.bone(bench.size((800, 800), (30, 30)), cells_per_wavelength=bench.size(32, 10))
    return replace(experiment, mass="lumped", tables={"boundary": _ABSORBING})


def bone_cube(cells: int, bench: Bench) -> Experiment:
    return replace(materials.bone((bench.size(cells, 20),) * 3, cells_per_wavelength=20), mass="lumped")


def cracked_concrete(bench: Bench) -> Experiment:
    return specimens.concrete(bench.size(800, 60), cells_per_wavelength=32, has_cracks=True)


_FOR_BONE = Devito([Setting(share, order) for share in (0.875, 1.0) for order in (2, 4)])
_FOR_ABSORBING = Devito([Setting(sponge=width, strength=each) for width in (0.2, 0.3, 0.45) for each in (4, 7, 12)])
_FOR_CUBES = Devito([Setting(0.875), Setting()])
_FOR_CONCRETE = Deepwave([Setting(0.75), Setting(0.75, order=4)])
_FOR_MARMOUSI = Devito(
    [Setting(share) for share in (0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.875, 1.0)]
    + [Setting(share, 4, step_share=step) for share in (0.25, 0.335, 0.5) for step in (0.5, 0.3)]
    + [Setting(share, 8, step_share=0.3) for share in (0.25, 0.335)]
)
_FOR_HIGH_CONTRAST = Devito(
    [Setting(0.5, 4), Setting(), *(Setting(share, precision="float64") for share in (0.25, 0.5, 0.75, 1.0))]
)

BONE = Race("Trabecular bone, 800² cells", bone, Solves(128, 512, 512), [_FOR_BONE])
ABSORBING_BONE = Race(
    "Trabecular bone, 800² cells, with absorbing boundaries", absorbing_bone, Solves(32, 128, 128), [_FOR_ABSORBING]
)
BONE_3D = Race("Trabecular bone, 112³ cells", partial(bone_cube, 112), Solves(128, 512, 512), [_FOR_CUBES])
LARGE_BONE_3D = Race("Trabecular bone, 160³ cells", partial(bone_cube, 160), Solves(128, 1024, 1024), [_FOR_CUBES])
CONCRETE = Race(
    "Elastic waves in cracked concrete, 800² cells", cracked_concrete, Solves(112, 448, 224), [_FOR_CONCRETE]
)
MARMOUSI = Race(
    "A window of Marmousi2, 400² cells",
    models.marmousi,
    Solves(100, 2100, 100, repeats=3),
    [_FOR_MARMOUSI],
    shots=1100,
    receivers=100,
    solve=_MODAL,
)
CHANNELS = Race(
    "A model problem: the paper's fast channels at contrast 1e4, 400² cells",
    models.channels,
    Solves(100, 2100, 100, repeats=3),
    [_FOR_HIGH_CONTRAST, ImplicitFineGrid(Solves(16, 48, 100, repeats=1))],
    shots=1100,
    receivers=100,
    solve=_MODAL,
)
CRACKS = Race(
    "A model problem: fast cracks at contrast 1e4, 1,000² cells",
    models.crack_network,
    Solves(32, 128, 200),
    [_FOR_HIGH_CONTRAST],
    receivers=200,
)
