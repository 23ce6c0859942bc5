"""A survey with a huge count of anything runs in the memory that it projects, or is refused with the cause."""

import tracemalloc

import numpy as np
import pytest
from support import box_grid, command, relative, shot_table, slow_but, write_workflow

import cem_pipeline as cem
from cem_pipeline.model import solid_sources
from cem_pipeline.online import field_datasets
from cem_pipeline.online.integrators import integrator
from cem_pipeline.online.integrators.implicit import implicit_integrator
from cem_pipeline.online.survey.planner import Planner
from cem_pipeline.support import arrays, limits
from cem_pipeline.support.rates import IDLE_BYTES

pytestmark = pytest.mark.filterwarnings("ignore::cem_pipeline.AccuracyWarning")

GRID = box_grid((24, 24))
MEDIA = {
    "fluid": cem.Medium(1.0, grid=GRID, mass="blended"),
    "solid": cem.Solid(vp=2.0, vs=1.0, density=1.0, grid=GRID),
}
WAVELET = cem.Ricker(2.0)
HERE = {"client": cem.Cluster(workers=1)}


def point(x, kind="fluid", delay=0.0):
    return cem.Point({"x": x, "y": 0.2}, delay=delay, force={"y": 1.0} if kind == "solid" else None)


def line(count, **options):
    return cem.Receivers({"x": np.linspace(0.1, 0.9, count), "y": 0.3}, **options)


def delayed(count, kind="fluid"):
    return cem.Shot([point(0.1 + 0.8 * i / count, kind, 0.2 * i / count) for i in range(count)], WAVELET)


def survey(many, count, kind="fluid"):
    """The arguments of `solve`, with that count of one thing. A shot with many terms comes after a plain one."""
    plain = cem.Shot(point(0.5, kind), WAVELET)
    arguments = {"shots": plain, "receivers": line(2), "end": 2.0}
    match many:
        case "samples":
            return arguments | {"trace_interval": 2.0 / count}
        case "reciprocal samples":
            shots = cem.Shot(point(np.linspace(0.1, 0.9, 64), kind), WAVELET)
            return arguments | {"shots": shots, "trace_interval": 2.0 / count}
        case "receivers":
            return arguments | {"receivers": line(count)}
        case "velocities":
            return arguments | {"receivers": line(count, record="velocity_x")}
        case "delays":
            return arguments | {"shots": [plain, delayed(count, kind)]}
        case "steady delays":
            return {"shots": [plain, delayed(count, kind)], "frequencies": [1.1]}
        case "elements" | "signals":
            probe = cem.Transducer({"x": 0.5, "y": 0.2}, {"y": 1.0}, count=count, width=0.8 / count)
            if many == "elements":
                return arguments | {"shots": [plain, cem.Shot(probe, WAVELET, steer=5.0, speed=1.0)]}
            signals = [cem.Ricker(2.0 - 0.2 * i / count) for i in range(count)]
            return arguments | {"shots": [plain, cem.Shot(probe, signals=signals)]}
        case "snapshots":
            return arguments | {"snapshots": np.linspace(0.0, 2.0, count)}
        case "frequencies":
            return {"shots": plain, "frequencies": np.linspace(1.0, 2.0, count)}
        case "periods":
            return arguments | {"end": count / 2.0, "trace_interval": count / 1000}
        case "periods of maps":
            return {"shots": plain, "maps": "peak", "end": count / 2.0}


@pytest.fixture(scope="module")
def systems(cluster, tmp_path_factory):
    known = {}

    def system(kind, space):
        if space == "basis" and kind not in known:
            store = tmp_path_factory.mktemp(kind) / "basis.zarr"
            known[kind] = cem.build_basis(MEDIA[kind], store, max_frequency=4.0, client=cluster)
        return cem.assemble(known[kind] if space == "basis" else MEDIA[kind])

    return system


@pytest.fixture
def chosen(monkeypatch):
    """The candidates that the solves of a test have run."""
    candidates = []
    ready = Planner.ready

    def watched(planner, space):
        candidates.append(ready(planner, space))
        return candidates[-1]

    monkeypatch.setattr(Planner, "ready", watched)
    return candidates


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(limits, "_address_space", lambda: 600e6)


def peak_of(run):
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


GROWING = [
    ("samples", 40_000, "fluid", "grid", "implicit"),
    ("samples", 20_000, "fluid", "grid", "leapfrog"),
    ("samples", 5000, "fluid", "basis", "modal"),
    ("reciprocal samples", 20_000, "fluid", "basis", "implicit"),
    ("receivers", 3000, "fluid", "basis", "implicit"),
    ("receivers", 3000, "fluid", "basis", "leapfrog"),
    ("receivers", 1500, "solid", "basis", "modal"),
    ("velocities", 2000, "fluid", "grid", "implicit"),
    ("delays", 1500, "fluid", "basis", "implicit"),
    ("delays", 1000, "fluid", "grid", "leapfrog"),
    ("delays", 1500, "solid", "grid", "implicit"),
    ("steady delays", 2000, "fluid", "grid", "auto"),
    ("elements", 600, "fluid", "grid", "implicit"),
    ("periods of maps", 20, "fluid", "grid", "implicit"),
    ("periods of maps", 60, "fluid", "basis", "modal"),
]


@pytest.mark.slow
@pytest.mark.parametrize("case", slow_but(GROWING[:1], GROWING))
def test_a_solve_stays_within_its_projection(systems, chosen, tmp_path, case):
    many, count, kind, space, method = case
    system = systems(kind, space)
    system.solve(**survey(many, 4, kind), integrator=method, path=tmp_path / "small.zarr", **HERE)  # for the imports
    arguments = survey(many, count, kind)
    peak = peak_of(lambda: system.solve(**arguments, integrator=method, path=tmp_path / "large.zarr", **HERE))
    projected = chosen[-1].largest_memory - IDLE_BYTES
    print(f"PEAK {many} {count} {kind} {space} {method}: {projected / 1e6:.0f} {peak / 1e6:.0f}")
    assert projected / 5 < peak < projected


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("many", "count", "method", "advice"),
    [
        ("samples", 10**6, "implicit", "each trace has 1,000,001 samples, so raise trace_interval"),
        ("samples", 10**6, "leapfrog", "each trace has 1,000,001 samples, so raise trace_interval"),
        ("receivers", 10**6, "auto", "1,000,000 receivers at 401 times .* split the receivers"),
        ("receivers", 50_000, "implicit", "there are 50,000 receivers, so split the receivers"),
        ("delays", 12_000, "leapfrog", "shot 1 has 12,000 different delays, so give it fewer"),
        ("elements", 12_000, "leapfrog", "shot 1 has 12,000 transducer elements"),
        ("periods", 10_000, "implicit", r"the run lasts [\d,]+ periods of the top frequency, so shorten end"),
        ("snapshots", 10_000, "implicit", "there are 10,000 snapshots, so list fewer"),
        ("frequencies", 20_000, "auto", "there are 20,000 frequencies, so split them"),
    ],
)
def test_a_refusal_names_the_count_to_blame(systems, small_machine, tmp_path, many, count, method, advice):
    with pytest.raises(cem.InputError, match=advice) as refusal:
        systems("fluid", "grid").solve(**survey(many, count), integrator=method, path=tmp_path / "r.zarr", **HERE)
    assert "the limit is 600 MB" in str(refusal.value)
    assert not list(tmp_path.iterdir())


def test_a_survey_is_not_blamed_for_a_system_that_is_too_large(small_machine):
    solid = cem.Solid(vp=2.0, vs=1.0, density=1.0, grid=box_grid((400, 400)))
    with pytest.raises(cem.InputError, match=r"600 MB[^;]*; use fewer cells, or a basis$"):
        cem.assemble(solid).solve(**survey("receivers", 200, "solid"), **HERE)


@pytest.mark.slow
def test_the_elements_of_a_huge_array_are_not_checked_one_by_one(systems, small_machine, monkeypatch):
    monkeypatch.setattr(solid_sources, "contact", lambda *_: pytest.fail("an element was looked at by itself"))
    with pytest.raises(cem.InputError, match="shot 1 has 20,000 transducer elements"):
        systems("solid", "grid").solve(**survey("elements", 20_000, "solid"), **HERE)


def test_a_tiny_trace_interval_is_refused_before_the_build(small_machine, tmp_path):
    tables = {
        "basis": {"max_frequency": 4.0},
        "shots": [shot_table() | {"wavelet": {"kind": "ricker", "frequency": 2.0}}],
        "receivers": {"at": {"x": 0.1, "y": 0.3}},
        "time": {"end": 2.0, "trace_interval": 1e-6},
        "solve": {"integrator": "implicit"},
    }
    outcome = command("run", write_workflow(tmp_path / "w.toml", **tables), "--workers", 1)
    assert (outcome.exit_code, "2,000,001 samples, so raise trace_interval" in outcome.stderr) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["w.toml"]


@pytest.mark.parametrize("method", ["implicit", "leapfrog"])
def test_the_order_of_the_shots_does_not_change_the_projection(systems, chosen, method):
    shots = [delayed(300), *(cem.Shot(point(x), WAVELET) for x in (0.3, 0.6))]
    for first in range(3):
        systems("fluid", "grid").solve(shots[first:] + shots[:first], line(5), end=0.5, integrator=method, **HERE)
    assert len({candidate.largest_memory for candidate in chosen}) == 1


@pytest.mark.parametrize(
    ("many", "method"), [("delays", "implicit"), ("samples", "implicit"), ("velocities", "leapfrog"), ("beam", "modal")]
)
def test_slabs_change_no_number(systems, basis, monkeypatch, many, method):
    system = cem.assemble(basis) if method == "modal" else systems("fluid", "grid")
    arguments = survey(many, 20)
    if many == "beam":  # whose elements share one signal
        probe = cem.Transducer({"x": 0.5, "y": 0.2}, {"y": 1.0}, count=8, width=0.1)
        arguments = {"shots": cem.Shot(probe, WAVELET, apodization="hann"), "receivers": line(2), "end": 2.0}
    whole = system.solve(**arguments, integrator=method, **HERE)
    monkeypatch.setattr(arrays, "SLAB_VALUES", 1500)
    in_slabs = system.solve(**arguments, integrator=method, **HERE)
    for name in (name for name in whole.data_vars if name.startswith("traces")):
        assert relative(in_slabs[name].values, whole[name].values) < 1e-12


@pytest.mark.parametrize("stretch", [40, 80, 1000])
def test_the_steps_that_maps_take_again_are_projected(systems, chosen, monkeypatch, stretch):
    system = systems("fluid", "grid")
    taken = []
    start = implicit_integrator.ImplicitResponse._start
    monkeypatch.setattr(integrator, "STRETCH_VALUES", stretch * system.dimension)
    monkeypatch.setattr(
        implicit_integrator.ImplicitResponse, "_start", lambda self, steps: taken.append(steps) or start(self, steps)
    )
    ranked = Planner.ranked
    workloads = []
    monkeypatch.setattr(Planner, "ranked", lambda self: workloads.append(self.workload) or ranked(self))
    system.solve(**survey("periods of maps", 6), integrator="implicit", **HERE)
    assert chosen[0].plan.steps(workloads[0]) == pytest.approx(sum(taken), rel=0.12)


def test_thousands_of_modes_are_refused_before_any_is_found(small_machine):
    system = cem.assemble(cem.Medium(1.0, grid=box_grid((100, 100))))

    def refused():
        with pytest.raises(cem.InputError, match=r"8,000 modes of 10,000 unknowns needs .* a count of at most 3,333"):
            system.modes(8000)
        with pytest.raises(cem.InputError, match=r"3,000 modes of 10,000 unknowns needs .* a smaller count"):
            system.modes(3000)
        with pytest.raises(cem.InputError, match="LAPACK's limit is 32,766"):
            cem.assemble(cem.Medium(1.0, grid=box_grid((200, 200)))).modes(20_000)

    assert peak_of(refused) < 20e6


@pytest.mark.parametrize("case", slow_but([("fluid", 300)], [("fluid", 300), ("fluid", 150), ("solid", 500)]))
def test_modes_stay_within_their_projection(systems, monkeypatch, case):
    kind, count = case
    needs = []
    monkeypatch.setattr(field_datasets, "require_memory", lambda what, need, **_: needs.append(need - IDLE_BYTES))
    peak = peak_of(lambda: systems(kind, "grid").modes(count))
    print(f"PEAK modes {kind} {count}: {needs[0] / 1e6:.0f} {peak / 1e6:.0f}")
    assert needs[0] / 3 < peak < needs[0]
