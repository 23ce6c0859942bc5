"""The example workflows that ship with the package."""

import os
from pathlib import Path

from cem_pipeline.errors import InputError
from cem_pipeline.model import checks


def list_examples() -> dict[str, str]:
    """Each example's name and what it does."""
    return {name: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for name, path in _files().items()}


def write_example(name: str, folder: str | os.PathLike[str] = ".") -> Path:
    """Copy an example into a folder, and return its path. A file that was edited is never replaced."""
    files = _files()
    source = files[checks.one_of("example", name, list(files))]
    target = Path(folder, source.name)
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file, not a folder")
    if target.exists() and not (target.is_file() and target.read_bytes() == source.read_bytes()):
        raise InputError(f"{target} already exists; remove it, or choose another folder")
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(source.read_bytes())
    return target


def _files() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel holds them inside the package, and a checkout beside it.
    folder = package / "workflows" if (package / "workflows").is_dir() else package.parent / "workflows"
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in sorted(folder.rglob("*.toml"))}
