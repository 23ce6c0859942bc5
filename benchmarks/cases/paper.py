"""The paper's examples with other settings: what our basis gains, and why our tables differ from the paper's."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import cem_pipeline as cem
from benchmarks.bench import ROOT, Bench, write_workflow
from benchmarks.case import ABSURD_ERROR, Case, Row, Table
from benchmarks.media.models import dipping_layers
from cem_pipeline.physics.acoustic.element_modes import counted_spectrum

TINY_SHARE = 10  # the tiny size has so many times fewer cells and elements along each axis
MOST_MODES = 4


def example(bench: Bench, name: str, folder: Path) -> dict[str, Any]:
    """The tables of Example 1, which is `channels`, or of Example 2, which is `marmousi`."""
    tables = tomllib.loads((ROOT / "workflows" / "paper" / f"{name}.toml").read_text(encoding="utf-8"))
    if bench.is_tiny:
        tables["grid"]["cells"] = {axis: cells // TINY_SHARE for axis, cells in tables["grid"]["cells"].items()}
        tables["basis"]["elements"] = 20 // TINY_SHARE
    if bench.is_tiny and name == "marmousi":
        np.save(folder / "layers.npy", 1000 * dipping_layers((40, 40)))
        tables["medium"]["kappa"] = {"file": "layers.npy", "scale": 1e-3, "power": 2}
        tables["shots"][0]["shape"]["width"] = 0.1
        tables["shots"][0]["wavelet"]["frequency"] = 6.0
    return tables


def measure_example2(bench: Bench) -> Iterator[Row]:
    folder = bench.folder()
    tables = example(bench, "marmousi", folder)
    workflow = cem.load_workflow(write_workflow(folder / "fine.toml", **tables, solve={"scheme": "fine"}))
    fine_fields = workflow.solve(client=bench.cluster)

    for elements, modes, scheme in ((bench.size(20, 4), 5, "standard"), (bench.size(10, 4), 20, "enriched")):
        tables["basis"] |= {"store": f"{scheme}.zarr", "elements": elements, "modes": modes}
        tables["output"] = {"path": f"{scheme}-result.zarr"}
        path = write_workflow(folder / f"{scheme}.toml", **tables, solve={"scheme": scheme})
        errors = cem.compare(cem.load_workflow(path).run(client=bench.cluster), fine_fields).isel(time=-1)
        row = {"scheme": scheme, "elements": elements, "modes": modes}
        yield row | {"pressure": errors.pressure.item(), "velocity": errors.velocity.item()}

    shot = cem.Shot(cem.Point({"x": 0.4, "z": 0.45}), cem.Ricker(bench.size(20.0, 6.0)))
    line = cem.Receivers({"x": np.linspace(0.05, 0.95, 91), "z": 0.45})  # one lies on the source
    fine = cem.assemble(workflow.medium).solve(shot, line, end=0.4, client=bench.cluster)
    system = cem.assemble(cem.open_basis(folder / "enriched.zarr"))

    def gather_error(near_source: bool) -> float:
        result = system.solve(shot, line, end=0.4, near_source=near_source, client=bench.cluster)
        return float(cem.compare(result, fine).traces.item())

    yield {"error": gather_error(True), "uncorrected": gather_error(False)}


def variations() -> Iterator[tuple[str, str, dict[str, Any], dict[str, Any]]]:
    """Each has a title with a place for the one value that varies, an example, settings of the basis, and a sweep."""
    uniform = {"medium": {"kappa": [1.0]}}
    yield "Tables 3 and 4 with κ = 1: J = {}", "channels", {"layers": 4}, uniform | {"basis": {"modes": [1, 2, 3, 4]}}
    yield "Tables 5 and 6 with κ = 1: ℓ = {}", "channels", {"modes": 6}, uniform | {"basis": {"layers": [1, 2, 3, 4]}}
    faster = {"medium": {"kappa": {"scale": [1.4e-3]}}, "basis": {"elements": [20, 40]}}
    yield "Tables 7 and 8 with 1.4 times the speeds: H = √2/{}", "marmousi", {}, faster
    ricker = {"kind": "ricker", "frequency": 20.0, "delay": 0.1}
    widths = {"shots": {"wavelet": [ricker], "shape": {"width": [0.02, 0.005]}}}
    yield "Tables 9 and 10 with a Ricker wavelet: f₀ = 20, δ = {}", "marmousi", {}, widths


def measure_differences(bench: Bench) -> Iterator[Row]:
    folder = bench.folder()
    for name in ("channels", "marmousi"):
        write_workflow(folder / f"{name}.toml", **example(bench, name, folder))
    yield from least_errors(bench, folder)
    for title, name, basis, sweep in list(variations())[bench.size(slice(None), slice(1))]:
        tables = {
            "study": {"workflow": f"{name}.toml"},
            "solve": {"scheme": "standard"},
            "basis": basis,
            "sweep": sweep,
        }
        study = cem.run_study(write_workflow(folder / "study.toml", **tables), client=bench.cluster)
        for index in np.ndindex(study.unknowns.shape):
            run = study.isel(dict(zip(study.unknowns.dims, index, strict=True)))
            (value,) = (run[dim].item() for dim in study.unknowns.dims if study.sizes[dim] > 1)
            errors = {
                field: " ".join(f"{100 * each:#.3g}" for each in run[field].values)
                for field in ("pressure", "velocity")
            }
            yield {"variation": title.format(value)} | errors


def least_errors(bench: Bench, folder: Path) -> Iterator[Row]:
    """How far Example 1's last pressure is from the span of the modes. No solution in that span can be closer."""
    tables = example(bench, "channels", folder)
    workflow = cem.load_workflow(write_workflow(folder / "fine.toml", **tables, solve={"scheme": "fine"}))
    medium = workflow.medium
    pressure = workflow.solve(client=bench.cluster).pressure.values[0, -1]
    squares = np.zeros(MOST_MODES)
    for y, x in np.ndindex(*np.floor_divide(pressure.shape, 20)):
        cells = np.s_[20 * y : 20 * y + 20, 20 * x : 20 * x + 20]
        element = medium.kappa[cells], medium.rho[cells], medium.grid.spacing, medium.mass
        modes = counted_spectrum(*element, "partition", MOST_MODES).modes
        for count in range(MOST_MODES):
            squares[count] += np.linalg.lstsq(modes[:, : count + 1], pressure[cells].ravel())[1].item()
    for count, square in enumerate(squares, start=1):
        yield {"modes": count, "least": np.sqrt(square) / np.linalg.norm(pressure)}


FIELDS = Table(
    {
        "Scheme": "`{scheme}`",
        "Elements": "{elements}²",
        "Modes": "{modes}",
        "Pressure": "{pressure:percent}",
        "Velocity": "{velocity:percent}",
    }
)
GATHERS = Table(
    {
        "A gather through a point source": "{error:percent}",
        "Without the near-source correction": "{uncorrected:percent}",
    }
)
VARIATIONS = Table({"Variation": "{variation}", "Pressure": "{pressure}", "Velocity": "{velocity}"})
LEAST = Table({"J": "{modes}", "The best approximation of the pressure": "{least:percent}"}, is_transposed=True)

EXAMPLE2 = Case(
    "example2", "The paper's Example 2 in both schemes", 3, measure_example2, (FIELDS, GATHERS), {"error": ABSURD_ERROR}
)
DIFFERENCES = Case(
    "paper-differences",
    "The paper's studies, with one thing changed at a time",
    5,
    measure_differences,
    (VARIATIONS, LEAST),
    {"least": 0.9},
)
