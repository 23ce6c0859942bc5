"""The package as a newcomer gets it. These install from the package index, so `make test-slow` runs them."""

import os
import subprocess
import sys
import tomllib

import pytest
import xarray as xr
from support import ROOT, relative, snippets

pytestmark = [pytest.mark.slow, pytest.mark.installs]
OTHER_PYTHON = os.environ.get("OTHER_PYTHON", sys.executable)


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_readme_in_a_fresh_clone(tmp_path):
    run("git", "clone", ROOT, ".", cwd=tmp_path)
    blocks = [code for language, code in snippets(ROOT / "README.md") if language == "sh"]
    output = run(
        "bash",
        "-ec",
        "".join([f"{sys.executable} -m venv mine; source mine/bin/activate\n", *blocks]).replace(
            "make test", "make --dry-run test"
        ),
        cwd=tmp_path,
    )
    assert "pressure   velocity" in output
    assert (tmp_path / "demo" / "example1.png").stat().st_size > 10_000


def test_the_lower_bounds_hold(tmp_path):
    """Each dependency at the oldest version that we allow, under all the other tests."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        need
        for name, needs in project["optional-dependencies"].items()
        if name not in ("all", "docs")
        for need in needs
    ]
    oldest = [need.replace(">=", "==") for need in project["dependencies"] + extras]
    run(sys.executable, "-m", "venv", tmp_path, cwd=tmp_path)
    run(tmp_path / "bin/pip", "install", "--no-compile", "--editable", ROOT, *oldest, cwd=tmp_path)
    assert "--dry-run" in run(tmp_path / "bin/cem", "run", "--help", cwd=tmp_path)
    run(
        tmp_path / "bin/python",
        "-m",
        "pytest",
        "-n3",
        "--dist=worksteal",
        "-m",
        "not installs",
        "-pno:cacheprovider",
        cwd=ROOT,
    )


def test_a_wheel_and_a_git_url_read_each_others_stores(tmp_path):
    """Set OTHER_PYTHON to give the second install a newer Python, and with it a newer Zarr."""
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT, cwd=tmp_path)
    installs = {"wheel": (sys.executable, next(tmp_path.glob("*.whl"))), "git": (OTHER_PYTHON, f"git+{ROOT.as_uri()}")}
    for name, (python, source) in installs.items():
        run(python, "-m", "venv", name, cwd=tmp_path)
        run(tmp_path / name / "bin/pip", "install", "--no-compile", source, cwd=tmp_path)
        run(tmp_path / name / "bin/cem", "init", "quickstart", f"by-{name}", cwd=tmp_path)
        run(tmp_path / name / "bin/cem", "run", f"by-{name}/quickstart.toml", cwd=tmp_path)
    for reader, writer in (("wheel", "git"), ("git", "wheel")):
        cem, folder = tmp_path / reader / "bin/cem", tmp_path / f"by-{writer}"
        written = xr.load_dataset(folder / "quickstart.zarr").traces
        run(cem, "verify", "basis.zarr", cwd=folder)
        run(cem, "plot", "quickstart.zarr", "-o", "picture.png", cwd=folder)
        run(cem, "solve", "quickstart.toml", "--overwrite", cwd=folder)
        assert relative(xr.load_dataset(folder / "quickstart.zarr").traces, written) < 1e-9
