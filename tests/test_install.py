"""The package as a newcomer gets it. These install from the package index, so `make test-slow` runs them."""

import itertools
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import xarray as xr
from support import ROOT, relative, snippets

pytestmark = [pytest.mark.slow, pytest.mark.installs]


def newest_python():
    """The version and path of OTHER_PYTHON, or else of the newest interpreter that PATH or pyenv has."""
    on_path = [shutil.which(f"python3.{minor}") for minor in range(11, 30)]
    of_pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser().glob("versions/3.*/bin/python")
    named = os.environ.get("OTHER_PYTHON")
    found = []
    for python in [named] if named else [sys.executable, *filter(None, on_path), *map(str, of_pyenv)]:
        asked = subprocess.run([python, "-c", "import sys; print(*sys.version_info[:3])"], capture_output=True)
        if not asked.returncode:  # pyenv's stand-ins fail for a version that is not selected
            found.append((tuple(map(int, asked.stdout.split())), python))
    return max(found)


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


def run_all_other_tests(python, folder, *requirements):
    run(python, "-m", "venv", folder, cwd=folder)
    run(folder / "bin/pip", "install", "--no-compile", "--editable", f"{ROOT}[all]", *requirements, cwd=folder)
    assert "--dry-run" in run(folder / "bin/cem", "run", "--help", cwd=folder)
    options = ["-n3", "--dist=worksteal", "-m", "not installs", "-pno:cacheprovider"]
    run(folder / "bin/python", "-m", "pytest", *options, cwd=ROOT)


def test_the_lower_bounds_hold(tmp_path):
    """Each dependency at the oldest version that we allow."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [needs for name, needs in project["optional-dependencies"].items() if name not in ("all", "docs")]
    oldest = [need.replace(">=", "==") for need in itertools.chain(project["dependencies"], *extras)]
    run_all_other_tests(sys.executable, tmp_path, *oldest)


def test_the_newest_python_and_libraries_work(tmp_path):
    """The newest xarray, Zarr and NumPy need a newer Python than the oldest that we allow."""
    version, python = newest_python()
    if version < (3, 12):
        pytest.skip("no Python of 3.12 or later was found; name one with OTHER_PYTHON")
    run_all_other_tests(python, tmp_path)


def test_a_wheel_and_a_git_url_read_each_others_stores(tmp_path):
    """The second install has the newest Python, and with it the newest Zarr."""
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT, cwd=tmp_path)
    _, newest = newest_python()
    installs = {"wheel": (sys.executable, next(tmp_path.glob("*.whl"))), "git": (newest, f"git+{ROOT.as_uri()}")}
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
