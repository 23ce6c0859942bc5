"""The example workflows that ship with the package."""

import os
from pathlib import Path

from cem_pipeline.model import checks
from cem_pipeline.support.errors import InputError


def list_examples() -> dict[str, str]:
    """List the example workflows that ship with the package.

    Returns
    -------
    dict of str to str
        A one-line description of each example, by name, in alphabetical order. `write_example` takes these names.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> "quickstart" in cem.list_examples()
    True
    """
    return {name: _description(source) for name, source in _sources().items()}


def write_example(name: str, folder: str | os.PathLike[str] = ".") -> Path:
    """Copy the files of an example into a folder.

    A file that was edited is never replaced. Writing the same example again is harmless.

    Parameters
    ----------
    name : str
        The name of the example, as `list_examples` gives it.
    folder : str or path-like, default "."
        The folder to write into. It is created if it does not exist.

    Returns
    -------
    pathlib.Path
        The path of the workflow file, or `folder` itself for an example of several files.

    Raises
    ------
    InputError
        If there is no example of this name, if `folder` is a file, or if one of the example's files already exists
        there with other contents. Nothing is written then.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> path = cem.write_example("quickstart", "first-survey")
    >>> path.as_posix()
    'first-survey/quickstart.toml'
    """
    sources = _sources()
    folder = Path(folder)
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
    single_files = list(folder.glob("*.toml"))
    subfolders = [readme.parent for readme in folder.glob("*/*.md")]
    return {path.stem: path for path in sorted(single_files + subfolders, key=lambda path: path.stem)}


def _files(source: Path) -> list[Path]:
    """Return the files of an example, starting with the one that describes it."""
    if not source.is_dir():
        return [source]
    files = []
    for suffix in ("md", "toml", "py", "png"):
        files += sorted(source.glob(f"*.{suffix}"))
    return files


def _description(source: Path) -> str:
    """Return the heading or comment on the first line of an example."""
    text = _files(source)[0].read_text("utf-8")
    return text.partition("\n")[0].lstrip("# ")
