"""From a TOML file to checked tables, or to one clear message."""

import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from cem_pipeline.inputs.text import read_text
from cem_pipeline.support.errors import InputError
from cem_pipeline.workflow.schema import Table

T = TypeVar("T", bound=Table)


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, with every key in lower case."""
    try:
        document: dict[str, Any] = _fold_keys(tomllib.loads(read_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    return document


def validate(table: type[T], document: dict[str, Any], path: Path) -> T:
    try:
        return table.model_validate(document)
    except ValidationError as failure:
        error = failure.errors()[0]
        where = _key_path(error["loc"], document, error["type"] == "missing")
        if error["type"] == "value_error":
            problem = f"{where}: {error['ctx']['error']}" if where else str(error["ctx"]["error"])
        elif error["type"] == "missing":
            problem = f"{where} is missing"
        elif error["type"] in ("model_type", "dict_type"):
            problem = f"{where} must be a table of names and values, not {error['input']!r}"
        else:
            problem = f"{where} {error['msg'].replace('Input should', 'must')}, not {error['input']!r}"
        raise InputError(f"{path}: {problem}") from None


def _key_path(steps: tuple[int | str, ...], document: Any, missing: bool) -> str:
    """The keys that the user wrote, without the steps that only the schema has."""
    where = ""
    for count, step in enumerate(steps, start=1):
        if isinstance(step, int) and isinstance(document, list):
            where, document = f"{where}[{step}]", document[step]
        elif isinstance(document, dict) and (step in document or (missing and count == len(steps))):
            where, document = f"{where}.{step}", document.get(step)
    return where.lstrip(".")


def _fold_keys(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_fold_keys, value))
    if not isinstance(value, dict):
        return value
    folded = {key.lower(): _fold_keys(entry) for key, entry in value.items()}
    if len(folded) < len(value):
        raise InputError(f"two of the keys {', '.join(value)} differ only in letter case")
    return folded
