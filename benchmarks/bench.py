"""What a case works with: its size, an empty folder, a cluster and the `cem` command."""

import json
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import cem_pipeline as cem
from benchmarks.processes import Run, run_python

ROOT = Path(__file__).resolve().parents[1]

Choice = TypeVar("Choice")


@dataclass(frozen=True)
class Bench:
    is_tiny: bool
    is_timed: bool  # whether commands run as processes of their own, and the rivals run too
    scratch: Path
    cluster: cem.Cluster  # it starts only if it is used

    def size(self, full: Choice, tiny: Choice) -> Choice:
        return tiny if self.is_tiny else full

    def folder(self) -> Path:
        """A new, empty folder, which is deleted when the case ends."""
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def cem(self, command: str, workflow: Path, **options: Any) -> Run:
        """Run a command as a user would. Where nothing is timed, its method saves the start of a process."""
        if self.is_timed:
            return run_cem(command, workflow, **options)
        started = time.perf_counter()
        getattr(cem.load_workflow(workflow), command)(client=self.cluster, **options)
        return Run(time.perf_counter() - started)


def run_cem(command: str, workflow: Path, **options: Any) -> Run:
    """An option that is True is a flag without a value."""
    flags = []
    for name, value in options.items():
        flags.append("--" + name.replace("_", "-"))
        if value is not True:
            flags.append(value)
    return run_python(["-m", "cem_pipeline", command, workflow, *flags])


def write_workflow(path: Path, **tables: Any) -> Path:
    path.write_text("".join(f"{name} = {_toml(table)}\n" for name, table in tables.items()))
    return path


def folder_bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)
