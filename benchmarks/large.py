"""A large example workflow, built, solved and checked on the fine grid: `cracks` or `cracks3d`.

A second argument names a folder in which to keep the store, the result and a picture.
"""

import json
import shutil
import sys
from pathlib import Path

from common import WORKFLOWS, folder_bytes, report, scratch, solve_as_planned, timed_cem

import cem_pipeline as cem


def main(name, folder):
    """Returns the workflow's copy, the seconds of its build and those of its first solve."""
    workflow = Path(shutil.copy(WORKFLOWS / f"{name}.toml", folder))
    plan, build = cem.load_workflow(workflow).plan(), timed_cem("build", workflow)
    basis = cem.open_basis(folder / f"{name}-basis.zarr")
    report("unknowns", f"{basis.dimension:,}")
    report("`cem build`", f"{build.seconds:.0f} s", f"projected {plan.seconds:.0f} s")
    report("  worker memory", f"{build.worker_bytes / 1e9:.2f} GB", f"projected {plan.worker_memory / 1e9:.2f} GB")
    size = folder_bytes(Path(basis.path, "records"))
    report("  store", f"{size / 1e9:.2f} GB", f"projected {plan.disk / 1e9:.2f} GB")
    shutil.rmtree(Path(basis.path, "cache"), ignore_errors=True)
    first = solve_as_planned(workflow, "first `cem solve`")
    report("  cache", f"{folder_bytes(Path(basis.path, 'cache')) / 1e9:.2f} GB")

    check = timed_cem("solve", workflow, "--check", 2)
    result = cem.open_result(folder / f"{name}.zarr")
    errors = ", ".join(f"{error:.2%}" for error in json.loads(result.check)["traces"])
    report(f"traces of 2 shots against the fine grid, in {check.seconds:.0f} s", errors, "at most 3%")
    cem.plot(result, folder / f"{name}.png", shot=result.sizes["shot"] // 2)
    return workflow, build.seconds, first.seconds


if __name__ == "__main__":
    with scratch() as temporary:
        main(sys.argv[1], Path(sys.argv[2]) if len(sys.argv) > 2 else temporary)
