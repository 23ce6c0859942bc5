"""Eclipse keyword files, such as PERMX followed by values and a slash."""

import re
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, choose_variable
from cem_pipeline.inputs.text import parse_number, read_text
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory

_SIZES = ("SPECGRID", "DIMENS")
_NOT_FIELDS = (*_SIZES, "COORD", "ZCORN", "MAPAXES", "MAPUNITS", "GRIDUNIT", "PINCH", "COORDSYS")
_WITHOUT_DATA = ("GRID", "RUNSPEC", "EDIT", "PROPS", "ECHO", "NOECHO", "METRIC", "FIELD", "INIT", "END", "ENDBOX")
_EDITS = ("ADD", "BOX", "COPY", "EQUALS", "MULTIPLY", "MINVALUE", "MAXVALUE", "OPERATE", "INCLUDE")

Tokens = list[tuple[int, str]]  # with their lines


def read_eclipse(path: Path, options: ReadOptions) -> FileField:
    keywords = _keywords(path)
    name = choose_variable(path, [keyword for keyword in keywords if keyword not in _NOT_FIELDS], options.variable)
    values = _expand(path, keywords[name])
    if options.shape is not None:
        return FileField(values)
    sizes = next((_expand(path, keywords[keyword][:3])[2::-1] for keyword in _SIZES if keyword in keywords), None)
    if sizes is None or sizes.prod() != values.size:
        raise InputError(
            f"{path} does not state the shape of the {values.size} values of {name}; set shape, with x last"
        )
    return FileField(values.reshape(sizes.astype(int)), ("z", "y", "x"))


def _keywords(path: Path) -> dict[str, Tokens]:
    keywords: dict[str, Tokens] = {}
    current: str | None = None
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        text, slash, _ = line.partition("--")[0].partition("/")
        for token in text.split():
            if current is not None:
                keywords[current].append((number, token))
            elif token.upper() in _EDITS:
                raise InputError(f"{path}, line {number}: {token} is not applied here; export the final values instead")
            elif not re.fullmatch(r"[A-Za-z][\w+-]{0,7}", token):
                raise InputError(f"{path}, line {number}: expected a keyword, not {token!r}")
            elif token.upper() not in _WITHOUT_DATA:
                current = token.upper()
                keywords[current] = []
        current = None if slash else current
    if current is not None:
        raise InputError(f"{path}: the values of {current} do not end with a slash, so the file may be cut short")
    return keywords


def _expand(path: Path, tokens: Tokens) -> Floats:
    counts, values = [], []
    for line, token in tokens:
        count, star, text = token.rpartition("*")
        value = None if "," in text else parse_number(text)
        if value is None or (star and not count.isdigit()):
            raise InputError(f"{path}, line {line}: {token!r} is neither a number nor a repeat such as 3*0.25")
        counts.append(int(count or 1))
        values.append(value)
    require_memory(f"reading {path}", 8 * sum(counts))
    return np.repeat(np.array(values, float), counts)
