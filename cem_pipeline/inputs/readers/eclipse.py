"""Eclipse keyword files, such as PERMX followed by values and a slash."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, choose_variable
from cem_pipeline.inputs.text import parse_number, read_text
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory

_SIZES = ("SPECGRID", "DIMENS")
_NOT_FIELDS = (*_SIZES, "BOX", "COORD", "ZCORN", "MAPAXES", "PINCH", "COORDSYS", "MINPV", "GRIDFILE")
_OTHER_FILES = ("INCLUDE", "IMPORT")
_COPIES = ("COPY", "COPYREG")  # whose records name the changed array second, and not first
_REGION_EDITS = ("ADDREG", "EQUALREG", "MULTIREG", "OPERATER")
_EDITS = (*_COPIES, *_REGION_EDITS, "ADD", "COPYBOX", "EQUALS", "MAXVALUE", "MINVALUE", "MULTIPLY", "OPERATE")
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
        first = self.records[0][0][1] if self.records and self.records[0] else ""
        return self.name not in _NOT_FIELDS and bool(re.match(r"[-+.\d]|(nan|inf)$", first, re.IGNORECASE))


def read_eclipse(path: Path, options: ReadOptions) -> FileField:
    keywords = _keywords(path)
    arrays = {keyword.name: i for i, keyword in enumerate(keywords) if keyword.is_array}  # the last of each name
    if options.variable and options.variable.upper() not in arrays:
        _refuse_edits(path, options.variable.upper(), keywords)
    name = choose_variable(path, list(arrays), options.variable)
    before, (array, *after) = keywords[: arrays[name]], keywords[arrays[name] :]
    boxes = [keyword for keyword in before if keyword.name in ("BOX", "ENDBOX")]
    if boxes and boxes[-1].name == "BOX" and any(keyword.name == name for keyword in before):
        raise _not_applied(path, boxes[-1], name)
    _refuse_edits(path, name, after)
    if strays := [token for record in array.records[1:] for token in record]:
        raise InputError(f"{path}, line {strays[0][0]}: expected a keyword, not {strays[0][1]!r}")

    values = _expand(path, array.records[0])
    if options.shape is not None:
        return FileField(values)
    stated = [keyword.records[0] for keyword in keywords if keyword.name in _SIZES and keyword.records]
    sizes = _expand(path, stated[0][:3])[2::-1] if stated else None
    if sizes is None or sizes.prod() != values.size:
        raise InputError(
            f"{path} does not state the shape of the {values.size} values of {name}; set shape, with x last"
        )
    return FileField(values.reshape(sizes.astype(int)), ("z", "y", "x"))


def _refuse_edits(path: Path, name: str, keywords: list[_Keyword]) -> None:
    """Edits of other arrays do no harm. An unknown keyword that names this one may be an edit."""
    for keyword in keywords:
        places = slice(1, 2) if keyword.name in _COPIES else slice(1 if keyword.name in _EDITS else None)
        changed = {token.strip("'\" ").upper() for record in keyword.records for _, token in record[places]}
        if keyword.name in _OTHER_FILES or (name in changed and not keyword.name.startswith("RPT")):
            raise _not_applied(path, keyword, name)


def _not_applied(path: Path, keyword: _Keyword, name: str) -> InputError:
    return InputError(
        f"{path}, line {keyword.line}: {keyword.name} is not applied here, and may change {name}; "
        "export the final values instead"
    )


def _keywords(path: Path) -> list[_Keyword]:
    """Many keywords take no data, so a word where a record would start begins the next one."""
    keywords: list[_Keyword] = []
    record: Record = []
    takes_words = False
    text = _IGNORED.sub(lambda match: "\n" * match[0].count("\n"), read_text(path))
    for number, line in enumerate(text.split("\n"), start=1):
        for token in _TOKEN.findall(line):
            word = token.upper()
            if token.startswith("--"):
                break
            if word in _EDITS or word in _OTHER_FILES or (not record and not takes_words and _KEYWORD.fullmatch(token)):
                if record:
                    raise InputError(f"{path}, line {number}: {keywords[-1].name} has not ended with a slash")
                keywords.append(_Keyword(word, number))
                takes_words = word in _EDITS or word in _OTHER_FILES or word.startswith("RPT")
            elif not keywords:
                raise InputError(f"{path}, line {number}: expected a keyword, not {token!r}")
            elif token != "/":
                record.append((number, token))
            else:
                keywords[-1].records.append(record)
                takes_words, record = bool(record) and keywords[-1].name in _EDITS, []
                break  # the rest of the line is a comment
    if record or takes_words:
        raise InputError(f"{path}: {keywords[-1].name} does not end with a slash, so the file may be cut short")
    return keywords


def _expand(path: Path, tokens: Record) -> Floats:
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
