"""Eclipse keyword files, such as PERMX followed by values and a slash."""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, choose_variable
from cem_pipeline.inputs.text import parse_number, read_text
from cem_pipeline.model.grid import even_line
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.limits import require_memory

_SIZES = ("SPECGRID", "DIMENS")
_NOT_FIELDS = (*_SIZES, "BOX", "COORD", "ZCORN", "MAPAXES", "PINCH", "COORDSYS", "MINPV", "GRIDFILE")
_CELL_SIZES = ("DX", "DY", "DZ", "DXV", "DYV", "DZV")
_RADIAL = ("RADIAL", "INRAD", "DR", "DRV", "DTHETA", "DTHETAV")
_PARTS = ("BOX", "CARFIN", "RADFIN", "REFINE")  # an array after one of these covers only a part of the grid
_OTHER_FILES = ("INCLUDE", "IMPORT")
_COPIES = ("COPY", "COPYREG")  # their records name the changed array second, and not first
_REGION_EDITS = ("ADDREG", "EQUALREG", "MULTIREG", "OPERATER")
_EDITS = (*_COPIES, *_REGION_EDITS, "ADD", "COPYBOX", "EQUALS", "MAXVALUE", "MINVALUE", "MULTIPLY", "OPERATE")
_NAMING_KEYWORDS = (*_EDITS, *_OTHER_FILES)  # their records hold the names of arrays or files
_KEYWORD = re.compile(r"(?!(nan|inf)$)[a-z][\w+-]{0,7}", re.IGNORECASE)
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|--.*|/|(?:(?!--)[^\s/])+""")
_IGNORED = re.compile(r"^ *(SKIP\b.*?^ *ENDSKIP\b|TITLE *\n[^\n]*|END *$.*)", re.DOTALL | re.MULTILINE | re.IGNORECASE)

Record = list[tuple[int, str]]  # tokens with their lines


@dataclass
class _Keyword:
    name: str
    line: int
    records: list[Record] = field(default_factory=list)  # those that a slash has ended

    @property
    def is_array(self) -> bool:
        if self.name in _NOT_FIELDS or not self.records or not self.records[0]:
            return False
        _, first_token = self.records[0][0]
        return bool(re.match(r"[-+.\d]|(nan|inf)$", first_token, re.IGNORECASE))


def read_eclipse(path: Path, options: ReadOptions) -> FileField:
    keywords = _keywords(path)
    places = {keyword.name: i for i, keyword in enumerate(keywords) if keyword.is_array}  # the last of each name
    if options.variable and options.variable.upper() not in places:
        _refuse_edits(path, options.variable.upper(), keywords)
    name = choose_variable(path, list(places), options.variable)
    place = places[name]
    array = keywords[place]
    _refuse_open_box(path, name, keywords[:place])
    _refuse_edits(path, name, keywords[place + 1 :])
    for record in array.records[1:]:
        if record:
            line, token = record[0]
            raise InputError(f"{path}, line {line}: expected a keyword, not {token!r}")

    values = _expand(path, array.records[0])
    for keyword in keywords:
        fact = _unapplied_fact(path, keyword) if keyword.name != name else ""
        if fact:
            warnings.warn(
                f"{path}, line {keyword.line}: {keyword.name} says that {fact}, but every value of {name} is laid on "
                "the equal cells of [grid]. Resample the array, or export it without that keyword if this is meant",
                AccuracyWarning,
                stacklevel=2,
            )
    if options.shape is not None:
        return FileField(values)
    shape = _stated_shape(path, keywords)
    if shape is None or shape.prod() != values.size:
        raise InputError(
            f"{path} does not state the shape of the {values.size} values of {name}; set shape, with x last"
        )
    return FileField(values.reshape(shape.astype(int)), ("z", "y", "x"))


def _unapplied_fact(path: Path, keyword: _Keyword) -> str:
    """Return what a keyword says of the cells that a regular grid cannot hold, or "" if it says nothing of the kind."""
    record = keyword.records[0] if keyword.records else []
    if keyword.name in _RADIAL or (keyword.name == "SPECGRID" and record and record[-1][1].strip("'") == "T"):
        return "the grid is radial"
    if keyword.name not in ("ACTNUM", "ZCORN", *_CELL_SIZES) or not record:
        return ""
    # An entry such as 3* leaves its cells at their default.
    values = np.unique(_expand(path, [(line, token) for line, token in record if not token.endswith("*")]))
    if keyword.name == "ACTNUM":
        return "some cells are inactive" if 0 in values else ""
    if keyword.name == "ZCORN":
        return "the layers are not flat and equally thick" if even_line(values) is None else ""
    return "the cells differ in size" if not np.allclose(values, values[:1], rtol=1e-3, atol=0) else ""


def _stated_shape(path: Path, keywords: list[_Keyword]) -> Floats | None:
    """Return the numbers of cells along z, y and x, if the file states them."""
    for keyword in keywords:
        if keyword.name in _SIZES and keyword.records:
            counts = _expand(path, keyword.records[0][:3])[:3]  # a repeat may give more than three
            return counts[::-1]
    return None


def _refuse_open_box(path: Path, name: str, earlier: list[_Keyword]) -> None:
    """Refuse an array that is given again for a BOX or a local refinement, which holds only some of the cells."""
    boxes = [keyword for keyword in earlier if keyword.name in (*_PARTS, "ENDBOX", "ENDFIN")]
    if boxes and boxes[-1].name in _PARTS and any(keyword.name == name for keyword in earlier):
        raise _not_applied(path, boxes[-1], name)


def _refuse_edits(path: Path, name: str, keywords: list[_Keyword]) -> None:
    """Refuse keywords that may change the array `name`. Edits of other arrays do no harm."""
    for keyword in keywords:
        is_report = keyword.name.startswith("RPT")
        if keyword.name in _OTHER_FILES or (not is_report and name in _changed_arrays(keyword)):
            raise _not_applied(path, keyword, name)


def _changed_arrays(keyword: _Keyword) -> set[str]:
    if keyword.name in _COPIES:
        places = slice(1, 2)
    elif keyword.name in _EDITS:
        places = slice(0, 1)
    else:  # an unknown keyword may edit any array that it names
        places = slice(None)
    return {token.strip("'\" ").upper() for record in keyword.records for _, token in record[places]}


def _not_applied(path: Path, keyword: _Keyword, name: str) -> InputError:
    return InputError(
        f"{path}, line {keyword.line}: {keyword.name} is not applied here, and may change {name}; "
        "export the final values instead"
    )


def _keywords(path: Path) -> list[_Keyword]:
    """Parse a file. Many keywords take no data, so a word where a record would start begins the next keyword."""
    keywords: list[_Keyword] = []
    record: Record = []
    takes_words = False
    text = _IGNORED.sub(lambda match: "\n" * match[0].count("\n"), read_text(path))
    for number, line in enumerate(text.split("\n"), start=1):
        for token in _TOKEN.findall(line):
            word = token.upper()
            if token.startswith("--"):
                break
            if word in _NAMING_KEYWORDS or (not record and not takes_words and _KEYWORD.fullmatch(token)):
                if record:
                    raise InputError(f"{path}, line {number}: {keywords[-1].name} has not ended with a slash")
                keywords.append(_Keyword(word, number))
                takes_words = word in _NAMING_KEYWORDS or word.startswith("RPT")
            elif not keywords:
                raise InputError(f"{path}, line {number}: expected a keyword, not {token!r}")
            elif token != "/":
                record.append((number, token))
            else:
                keywords[-1].records.append(record)
                takes_words = bool(record) and keywords[-1].name in _EDITS  # an empty record ends a list of edits
                record = []
                break  # the rest of the line is a comment
    if record or takes_words:
        raise InputError(f"{path}: {keywords[-1].name} does not end with a slash, so the file may be cut short")
    return keywords


def _expand(path: Path, tokens: Record) -> Floats:
    """Return the numbers of a record, with repeats such as 3*0.25 written out."""
    counts = []
    values = []
    for line, token in tokens:
        count, star, text = token.rpartition("*")
        value = None if "," in text else parse_number(text)
        if value is None or (star and not count.isdigit()):
            raise InputError(f"{path}, line {line}: {token!r} is neither a number nor a repeat such as 3*0.25")
        counts.append(int(count or 1))
        values.append(value)
    require_memory(f"reading {path}", 8 * sum(counts))
    return np.repeat(np.array(values, float), counts)
