"""A study file: a workflow, and lists of values for some of its keys."""

import copy
import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cem_pipeline.model import checks
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location
from cem_pipeline.workflow.parsing import read_toml, validate
from cem_pipeline.workflow.table import Table
from cem_pipeline.workflow.workflow import Workflow

PER_AXIS_KEYS = ("basis.elements", "grid.cells")  # one number stands for every axis
# A dimension cannot take these names.
_RESULT_NAMES = ("time", "pressure", "velocity", "displacement", "traces", "unknowns")
_IDLE_KEYS = ("basis.store", "basis.batch", "output", "cluster")  # sweeping these would change no result
_RECORDED_KEYS = ("output.maps", "output.frequencies")


class StudyTable(Table):
    workflow: str | None = None
    work: str = "work"
    figures: dict[str, Any] | None = None


class _Header(Table):
    study: StudyTable = StudyTable()
    sweep: dict[str, Any]


@dataclass(frozen=True)
class Dimension:
    """A swept key of the workflow, with its values and its name in the study's dataset."""

    name: str
    key: str
    values: list[Any]

    @property
    def labels(self) -> list[Any]:
        """The values as coordinates: numbers or booleans if they all are, and otherwise text."""
        plain = [_collapsed(value, self.key) for value in self.values]
        kinds = set(map(type, plain))
        if kinds <= {int, float} or kinds == {bool}:
            return plain
        return list(map(_as_text, self.values))


@dataclass(frozen=True)
class Sweep:
    path: Path
    table: StudyTable
    base: dict[str, Any]
    dimensions: list[Dimension]

    @property
    def work(self) -> Location:
        return Location.of(self.table.work, self.path.parent)

    def cases(self) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
        """Yield the index and the workflow of every combination."""
        ranges = [range(len(dimension.values)) for dimension in self.dimensions]
        for index in itertools.product(*ranges):
            document = copy.deepcopy(self.base)
            for dimension, i in zip(self.dimensions, index, strict=True):
                value = copy.deepcopy(dimension.values[i])
                if dimension.key in PER_AXIS_KEYS and not isinstance(value, dict):
                    value = dict.fromkeys(_axes(document, self.path), value)
                _assign(document, dimension.key.split("."), value, dimension.key)
            yield index, document

    def labels_at(self, index: tuple[int, ...]) -> dict[str, Any]:
        return {dimension.name: dimension.labels[i] for dimension, i in zip(self.dimensions, index, strict=True)}

    def describe(self, index: tuple[int, ...]) -> str:
        return ", ".join(f"{name} = {label}" for name, label in self.labels_at(index).items())


def read_sweep(path: Path) -> Sweep:
    document = read_toml(path)
    own_tables: dict[str, Any] = {}
    for key in ("study", "sweep"):
        if key in document:
            own_tables[key] = document.pop(key)
    header = validate(_Header, own_tables, path)
    name = header.study.workflow
    if name is not None:
        if Path(name).name != name:
            raise InputError(f"{path}: study.workflow must name a file in the same folder, whose paths then agree")
        document = _merged(read_toml(path.with_name(name)), document)
    dimensions = _dimensions(path, header.sweep)
    _check_figures(path, header.study.figures or {}, dimensions)
    return Sweep(path, header.study, document, dimensions)


def _dimensions(path: Path, sweep: dict[str, Any]) -> list[Dimension]:
    lists = dict(_flattened(sweep, ""))
    if not lists:
        raise InputError(f"{path}: [sweep] needs a key with a list of values, such as basis.modes = [2, 4, 8]")
    dimensions = [Dimension(_dimension_name(key, list(lists)), key, values) for key, values in lists.items()]
    for dimension in dimensions:
        if dimension.key.startswith(_RECORDED_KEYS):
            raise InputError(f"{path}: {dimension.key} cannot be swept; list all that you want in [output]")
        if dimension.key.startswith(_IDLE_KEYS):
            raise InputError(f"{path}: sweep.{dimension.key} would change no result, so it cannot be swept")
        if len(set(dimension.labels)) < len(dimension.values):
            raise InputError(f"{path}: sweep.{dimension.key} lists a value twice")
    return dimensions


def _check_figures(path: Path, figures: dict[str, Any], dimensions: list[Dimension]) -> None:
    by_name = {dimension.name: dimension for dimension in dimensions}
    for name, label in figures.items():
        checks.one_of("swept key in study.figures", name, list(by_name))
        if label not in by_name[name].labels:
            raise InputError(f"{path}: study.figures has {name} = {label!r}, which is not in the sweep")


def is_study(path: Path) -> bool:
    return "sweep" in read_toml(path)


def _dimension_name(key: str, keys: list[str]) -> str:
    """Name a dimension by the last word of its key, unless that clashes with another key or a variable."""
    ending = key.rpartition(".")[2]
    endings = [other.rpartition(".")[2] for other in keys]
    if endings.count(ending) == 1 and ending not in _RESULT_NAMES:
        return ending
    return f"{key}_table" if key in _RESULT_NAMES else key.replace(".", "_")


def _flattened(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, list[Any]]]:
    """Yield each list of values in nested tables with its dotted key, in which shots[1] becomes shots.1."""
    for name, value in table.items():
        key = prefix + re.sub(r"\[(\d+)\]", r".\1", name)
        is_series = isinstance(value, dict) and set(value) == {"start", "stop", "count"}
        if is_series and not isinstance(value["count"], list):
            raise InputError(f"sweep.{key} must list its values, such as [{value['start']}, {value['stop']}]")
        if isinstance(value, dict):
            yield from _flattened(value, f"{key}.")
        elif isinstance(value, list) and value:
            yield key, value
        else:
            raise InputError(f"sweep.{key} must be a list of values, not {value!r}")


def _assign(node: Any, steps: list[str], value: Any, key: str) -> None:
    """Set the value at the end of `steps`.

    A step into a list is an index. Without one, the rest of the key applies to every item.
    """
    step, *rest = steps
    place: Any = step
    if isinstance(node, list) and not step.isdigit():
        for item in node:
            _assign(item, steps, value, key)
        return
    if isinstance(node, list) and int(step) < len(node):
        place = int(step)
    elif not isinstance(node, dict):
        raise InputError(f"sweep.{key} names no key of the workflow: it has no {step!r} there")
    if not rest:
        node[place] = value
    else:
        child = node.setdefault(place, {}) if isinstance(node, dict) else node[place]
        _assign(child, rest, value, key)


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Apply changes to a workflow, key by key within each of its tables."""
    merged = dict(base)
    for name, table in changes.items():
        if isinstance(table, dict) and isinstance(base.get(name), dict):
            merged[name] = base[name] | table
        else:
            merged[name] = table
    return merged


def _axes(document: dict[str, Any], path: Path) -> list[str]:
    """Return a workflow's axes. The medium is read only if [grid] does not name them."""
    grid = document.get("grid", {})
    listings = [grid[key] for key in ("dims", "extent", "spacing") if isinstance(grid.get(key), list | dict)]
    axes = listings[0] if listings and listings[0] else Workflow(document, path).medium.grid.dims
    return [str(axis).lower() for axis in axes]


def _as_text(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_text(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_as_text, value)) + "]"
    return value if isinstance(value, str) else json.dumps(value)


def _collapsed(value: Any, key: str) -> Any:
    """Return one number in place of a table that gives it for every axis, and any other value as it is."""
    if key in PER_AXIS_KEYS and isinstance(value, dict):
        entries = list(value.values())
        if len(set(map(json.dumps, entries))) == 1:
            return entries[0]
    return value
