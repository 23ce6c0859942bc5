"""The saved figures: one JSON file for each case, with the commit, the date, the machine and the libraries."""

import datetime
import json
import os
import platform
import subprocess
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path

import psutil
from threadpoolctl import threadpool_info

from benchmarks.bench import ROOT
from benchmarks.case import Row

FOLDER = ROOT / "benchmarks" / "figures"

_LIBRARIES = ("numpy", "scipy", "numba", "dask", "zarr", "devito", "deepwave", "torch")
_MEASURED_CODE = ("cem_pipeline", "workflows", "benchmarks", ":!benchmarks/figures")


@dataclass(frozen=True)
class Origin:
    commit: str
    is_dirty: bool  # whether the package or the benchmarks differed from the commit
    date: str
    machine: str
    libraries: dict[str, str]


@dataclass(frozen=True)
class Figures:
    origin: Origin
    rows: list[Row]


def current_origin() -> Origin:
    libraries = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            libraries[name] = metadata.version(name)
    return Origin(
        commit=_git("rev-parse", "--short", "HEAD"),
        is_dirty=bool(_git("status", "--porcelain", "--", *_MEASURED_CODE)),
        date=datetime.date.today().isoformat(),
        machine=_machine(),
        libraries=libraries,
    )


def save(name: str, figures: Figures, folder: Path = FOLDER) -> None:
    """The earlier figures stay whole until the new ones are."""
    draft = folder / f"{name}.partial"
    text = json.dumps(asdict(figures), indent=1, ensure_ascii=False, default=lambda number: number.item())
    draft.write_text(text + "\n", encoding="utf-8")
    draft.replace(folder / f"{name}.json")


def load_all(folder: Path = FOLDER) -> dict[str, Figures]:
    found = {}
    for file in folder.glob("*.json"):
        document = json.loads(file.read_text(encoding="utf-8"))
        found[file.stem] = Figures(Origin(**document["origin"]), document["rows"])
    return found


def _git(*arguments: str) -> str:
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, capture_output=True, text=True).stdout.strip()


def _machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                processor = line.partition(":")[2].strip()
    description = f"{os.cpu_count()} cores of {processor} with {psutil.virtual_memory().total / 1e9:.0f} GB"
    kernels = sorted({pool["architecture"] for pool in threadpool_info() if pool.get("architecture")})
    return f"{description} (BLAS kernel {', '.join(kernels)})" if kernels else description
