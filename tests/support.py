"""Media, workflows and small tools that many tests use."""

import json
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from typer.testing import CliRunner

import cem_pipeline as cem
from cem_pipeline.cli.app import app
from cem_pipeline.workflow import schema

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference folder ../shared is absent")

PULSE = cem.Shot(cem.Gaussian({"y": 0.4, "x": 0.6}, 0.15), cem.Ricker(3.0))
LINE = cem.Receivers({"y": 0.7, "x": np.linspace(0.1, 0.9, 5)})


def slow_but(quick, cases):
    """The cases as parameters, of which only those in `quick` are run on every change."""
    assert all(case in cases for case in quick)
    return [pytest.param(case, marks=[] if case in quick else [pytest.mark.slow]) for case in cases]


def box_grid(shape, extent=(1.0, 1.0, 1.0)):
    dims = ("z", "y", "x")[-len(shape) :]
    return cem.Grid(dict(zip(dims, shape, strict=True)), extent=dict(zip(dims, extent, strict=False)))


def rough_medium(shape, contrast=20.0, seed=0, **options):
    rng = np.random.default_rng(seed)
    kappa = rng.uniform(1, 2, shape) * np.where(rng.random(shape) < 0.15, contrast, 1.0)
    return cem.Medium(kappa, rng.uniform(0.5, 2, shape), grid=box_grid(shape, (1.0, 1.2, 1.1)), **options)


def relative(values, reference):
    return np.linalg.norm(np.asarray(values) - np.asarray(reference)) / np.linalg.norm(reference)


def worst_error(result, reference):
    return max(float(error.max()) for error in cem.compare(result, reference).data_vars.values())


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def files_of(folder):
    """Every file's content and time of writing, to show that nothing was touched."""
    return {
        path.relative_to(folder).as_posix(): (path.read_bytes(), path.stat().st_mtime_ns) if path.is_file() else None
        for path in Path(folder).rglob("*")
    }


def flip_a_bit_of_json(file, rng):
    """Mostly the file stays valid JSON, which is the harder case. Returns the text that leads up to the flip."""
    whole = file.read_bytes()
    while True:
        among = rb"\d" if rng.random() < 0.4 and re.search(rb"\d", whole) else rb"\S"
        place = rng.choice([match.start() for match in re.finditer(among, whole)])
        content = bytearray(whole)
        content[place] ^= 1 << rng.randrange(8)
        try:
            json.loads(content)
        except ValueError:
            if rng.random() < 0.9:
                continue
        file.write_bytes(content)
        return bytes(content[max(place - 40, 0) : place + 1])


def changed_files(before, after):
    return {name for name in before | after if before.get(name) != after.get(name)}


def write_workflow(path, **tables):
    """A small valid workflow, with `tables` in place of its own. None leaves a table out."""

    def toml(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{json.dumps(key)} = {toml(entry)}" for key, entry in value.items()) + " }"
        return "[" + ", ".join(map(toml, value)) + "]" if isinstance(value, list) else json.dumps(value)

    defaults = {
        "grid": {"extent": {"x": 1.0, "y": 1.0}, "cells": {"x": 16, "y": 16}},
        "medium": {"kappa": {"preset": "channels", "contrast": 10.0}},
        "basis": {"elements": {"x": 4, "y": 4}, "modes": 3, "layers": 2},
        "shots": [shot_table()],
        "time": {"end": 0.3},
    }
    path.write_text("".join(f"{name} = {toml(table)}\n" for name, table in (defaults | tables).items() if table))
    return path


def workflow_tables(base=schema.Table):
    """Every kind of table that a workflow file may hold."""
    for table in base.__subclasses__():
        if table.__module__.startswith("cem_pipeline.workflow"):
            yield table
            yield from workflow_tables(table)


def shot_table(x=0.5, y=0.5, frequency=1.5):
    shape = {"kind": "gaussian", "at": {"x": x, "y": y}, "width": 0.15}
    return {"shape": shape, "wavelet": {"kind": "ricker", "frequency": frequency, "delay": 0.2}}


def command(*arguments):
    """Run `cem` in this process."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def start_command(*arguments, **options):
    """Run `cem` as a process of its own."""
    program = [sys.executable, "-m", "cem_pipeline", *map(str, arguments)]
    return subprocess.Popen(program, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def wait_until(condition, seconds=90.0):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return value


def snippets(page):
    """A Markdown page's fenced blocks, as (language, code)."""
    return re.findall(r"^```(.*?)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def stored_bytes(store):
    """The content of each file of a store, apart from its cache."""
    return {name: file and file[0] for name, file in files_of(store).items() if not name.startswith("cache")}


def two_phases(shape, seed=0, **options):
    """Grains a few cells wide, twice as fast and as dense as what lies between them."""
    is_grain = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 2.0) > 0
    speed = np.where(is_grain, 2.0, 1.0)
    grid = box_grid(shape, np.divide(shape, shape[0]))
    return cem.Medium.from_velocity(speed, speed, grid=grid, **{"mass": "blended"} | options)


def heeded(run, *arguments, **options):
    """The result, and all that it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cem.AccuracyWarning)
        result = run(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught if warning.category is cem.AccuracyWarning)
