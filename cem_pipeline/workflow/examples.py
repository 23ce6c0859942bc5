"""The example workflows that ship with the package."""

import os
from pathlib import Path

from cem_pipeline.model import checks
from cem_pipeline.support.errors import InputError


def list_examples() -> dict[str, str]:
    """Each example's name and what it does."""
    return {
        name: _files(source)[0].read_text("utf-8").partition("\n")[0].lstrip("# ")
        for name, source in _sources().items()
    }


def write_example(name: str, folder: str | os.PathLike[str] = ".") -> Path:
    """Copy an example into a folder, and return the path to run. A file that was edited is never replaced."""
    sources, folder = _sources(), Path(folder)
    source = sources[checks.one_of("example", name, list(sources))]
    if folder.is_file():
        raise InputError(f"{folder} is a file, not a folder")
    contents = {folder / file.name: file.read_bytes() for file in _files(source)}
    for target, content in contents.items():
        if target.exists() and not (target.is_file() and target.read_bytes() == content):
            raise InputError(f"{target} already exists; remove it, or choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for target, content in contents.items():
        target.write_bytes(content)
    return folder if source.is_dir() else folder / source.name


def _sources() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel holds them inside the package, and a checkout beside it.
    folder = package / "workflows" if (package / "workflows").is_dir() else package.parent / "workflows"
    paths = [*folder.glob("*.toml"), *(readme.parent for readme in folder.glob("*/*.md"))]
    return {path.stem: path for path in sorted(paths, key=lambda path: path.stem)}


def _files(source: Path) -> list[Path]:
    """The first describes the example."""
    return (
        [file for kind in ("md", "toml", "py", "png") for file in sorted(source.glob(f"*.{kind}"))]
        if source.is_dir()
        else [source]
    )
