"""A million unknowns of bone in two regions, beside a tenth of the area with the same wavelet and run.

An argument names a folder in which to keep the stores.
"""

import sys
import tomllib
from pathlib import Path

import materials
from common import folder_bytes, report, scratch, timed_cem, write_workflow

import cem_pipeline as cem

CELLS = {"tenth": 924, "whole": 2912}
CELLS_PER_WAVELENGTH = 8
MAX_FREQUENCY = 3.95e6
PERIODS = 10  # of the wavelet's peak
SHOTS, RECEIVERS = 8, 64


def write_survey(folder, cells, **solve):
    """The shots and the receivers lie on two lines across the middle, where the regions meet."""
    sample = materials.bone((cells, cells), CELLS_PER_WAVELENGTH)
    wavelength = sample.materials[0][0] / sample.wavelet.frequency
    end = PERIODS / sample.wavelet.frequency

    def line(depth, count):
        points = sample.points(0.5 + depth * wavelength / sample.width, count)
        return dict(zip(sample.dims, points.T.tolist(), strict=True))

    wavelet = {"kind": "ricker", "frequency": sample.wavelet.frequency}
    path = sample.workflow(folder, mass="lumped")
    tables = {
        "shots": [{"shape": {"kind": "point", "at": line(-1.5, SHOTS)}, "wavelet": wavelet}],
        "receivers": {"at": line(1.5, RECEIVERS)},
        "time": {"end": end, "trace_interval": end / 200},
        "basis": {"store": "basis.zarr", "max_frequency": MAX_FREQUENCY},
        "solve": {"integrator": "implicit"} | solve,
    }
    return write_workflow(path, **tomllib.loads(path.read_text()) | tables)


def build_and_solve(name, folder):
    """The seconds for each unknown."""
    folder.mkdir(exist_ok=True)
    workflow = write_survey(folder, CELLS[name], regions=2)
    build = timed_cem("build", workflow)
    unknowns = cem.open_basis(folder / "basis.zarr").dimension
    report(
        f"{name}: `cem build` of {unknowns:,} unknowns", f"{build.seconds:.0f} s", f"{build.total_bytes / 1e9:.1f} GB"
    )
    solve = timed_cem("solve", workflow)
    report("  first `cem solve`", f"{solve.seconds:.0f} s", f"{solve.total_bytes / 1e9:.1f} GB, at most 12")
    report("  a worker; the client", f"{solve.worker_bytes / 1e9:.1f}, {solve.client_bytes / 1e9:.1f} GB")
    report("  store, with its cache", f"{folder_bytes(folder / 'basis.zarr') / 1e9:.1f} GB")
    return (build.seconds + solve.seconds) / unknowns


def main(folder):
    tenth, whole = (build_and_solve(name, folder / name) for name in CELLS)
    report(f"for each unknown: {1e3 * tenth:.2f} and {1e3 * whole:.2f} ms", f"{whole / tenth:.2f}×", "at most 1.3")
    for name in CELLS:
        timed_cem("solve", folder / name / "sample.toml", "--check", 1)
        report(
            f"{name}: traces against the fine grid", f"{cem.open_result(folder / name / 'result.zarr').check_error:.2%}"
        )


if __name__ == "__main__":
    with scratch() as temporary:
        main(Path(sys.argv[1]) if len(sys.argv) > 1 else temporary)
