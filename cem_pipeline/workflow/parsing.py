"""From a TOML file to checked tables, or to one clear message."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from cem_pipeline.inputs.text import decode_text, is_unicode, require_file
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.progress import log
from cem_pipeline.workflow.table import Table

T = TypeVar("T", bound=Table)

_DEEPEST = 32
_LONG_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{_DEEPEST}}}""")


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables of a TOML file, with every key in lower case."""
    content = require_file(path).read_bytes()
    text = decode_text(path, content)
    too_deep = InputError(f"{path} nests its tables or lists more than {_DEEPEST} deep, which is the limit")
    if _LONG_KEY.search(text):  # the parser would take minutes over a very long dotted key
        raise too_deep
    try:
        document: dict[str, Any] = _fold_keys(tomllib.loads(text), _DEEPEST)
    except RecursionError:
        raise too_deep from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    if not is_unicode(content):
        _check_code_page(path, json.dumps(document, ensure_ascii=False, default=str))
    return document


def _check_code_page(path: Path, values: str) -> None:
    """Question the non-ASCII strings of a file whose code page had to be guessed.

    A misread comment does no harm, but a misread file name does.
    """
    for word in values.split('"'):
        if word.isascii():
            continue
        message = f"{path} is not UTF-8, and read as Western European it has {word!r}"
        if re.search(r"[^\0-\x7f]{3}|[^\0-\x7fÀ-ÿ]", word):
            raise InputError(f"{message}; save it as UTF-8")
        log.warning("%s; if that is wrong, save it as UTF-8", message)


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
    """Return the path of keys that the user wrote, without the steps that only the schema has."""
    where = ""
    for count, step in enumerate(steps, start=1):
        if isinstance(step, int) and isinstance(document, list):
            where += f"[{step}]"
            document = document[step]
        elif isinstance(document, dict) and (step in document or (missing and count == len(steps))):
            where += f".{step}"
            document = document.get(step)
    return where.lstrip(".")


def _fold_keys(value: Any, depth: int) -> Any:
    """Put every key in lower case. Nesting deeper than `depth` raises RecursionError."""
    if depth < 0:
        raise RecursionError
    if isinstance(value, list):
        return [_fold_keys(entry, depth - 1) for entry in value]
    if not isinstance(value, dict):
        return value
    folded = {key.lower(): _fold_keys(entry, depth - 1) for key, entry in value.items()}
    if len(folded) < len(value):
        raise InputError(f"two of the keys {', '.join(value)} differ only in letter case")
    return folded
