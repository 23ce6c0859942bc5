"""One flipped bit in any metadata gives the right numbers, or an error that names the damage."""

import json
import random
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import LINE, PULSE, flip_a_bit_of_json, relative, rough_medium, slow_but

import cem_pipeline as cem
from cem_pipeline.results.opening import reading_chunks
from cem_pipeline.store.cache import Cache, damaged_entries
from cem_pipeline.support.location import Location

ARRAYS = {"values": np.arange(1.0, 133.0).reshape(11, 12), "columns": np.arange(57, dtype=np.int32)}
RECORDS = {str(number): [np.full((2, 3), float(number))] for number in range(4)}


@contextmanager
def flipped(file, rng):
    """Flip a bit, and put it back afterwards."""
    whole = file.read_bytes()
    yield f"{file.parent.name}: {flip_a_bit_of_json(file, rng)}"
    if file.parent.exists():
        file.write_bytes(whole)


@pytest.mark.parametrize("seed", slow_but([0], range(4)))
def test_a_cache_gives_what_was_saved_or_nothing_and_verifying_agrees(tmp_path, seed):
    rng = random.Random(seed)
    location = Location.of(tmp_path)
    found = 0
    for _ in range(40):
        Cache(location).save("tile", 7, ARRAYS, compressed=True)
        Cache(location).save_records("panels", RECORDS)
        with flipped(rng.choice(sorted(tmp_path.glob("cache/*/**/zarr.json"))), rng) as where:
            is_reported = bool(damaged_entries(location))
            arrays = Cache(location).load("tile", 7)
            records = [Cache(location).load_record("panels", key) for key in RECORDS]
            assert is_reported or (arrays is not None and None not in records), where
            assert arrays is None or all(np.array_equal(arrays[key], ARRAYS[key]) for key in ARRAYS), where
            for record, (saved,) in zip(records, RECORDS.values(), strict=True):
                assert record is None or np.array_equal(record[0], saved), where
            found += is_reported
    assert found > 20


def test_a_tile_that_has_lost_a_row_in_its_metadata_is_reported_and_assembled_again(build):
    store = Path(build(rough_medium((12, 14)), (2, 2), 4, penalty="gap").path)

    def traces():
        return cem.assemble(cem.open_basis(store)).solve(PULSE, LINE, end=1.0, integrator="implicit").traces

    expected = traces()
    file = min(store.glob("cache/tile_*/squares/zarr.json"))
    metadata = json.loads(file.read_text())
    metadata["shape"][0] -= 1
    file.write_text(json.dumps(metadata))
    assert cem.open_basis(store).verify().arrays == [file.parents[1].relative_to(store).as_posix()]
    assert relative(traces(), expected) < 1e-6
    assert not cem.open_basis(store).verify()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_store_that_verifies_solves_and_one_that_does_not_is_repaired(cluster, tmp_path, seed):
    rng = random.Random(seed)
    medium = rough_medium((12, 14))
    settings = {"elements": {"y": 2, "x": 2}, "penalty": "gap", "client": cluster}
    settings |= {"max_frequency": 4.0} if seed else {"modes": 4}

    def traces(store):
        return cem.assemble(cem.open_basis(store)).solve(PULSE, LINE, end=1.0, integrator="implicit").traces

    whole = cem.build_basis(medium, tmp_path / "whole.zarr", **settings).path
    expected = traces(whole)
    for number in range(12):
        store = shutil.copytree(whole, tmp_path / f"{number}.zarr")
        files = [file for file in sorted(store.glob("**/zarr.json")) if "cache" not in file.parts or number % 3 == 0]
        with flipped(rng.choice(files), rng) as where:
            try:
                is_damaged = bool(cem.open_basis(store).verify())
            except cem.CemError:  # the manifest is lost
                continue
            try:
                assert relative(traces(store), expected) < 1e-6, where
            except cem.CemError:
                assert is_damaged, where
            if is_damaged:
                assert not cem.build_basis(medium, store, **settings).verify(), where
                assert relative(traces(store), expected) < 1e-6, where


@pytest.mark.parametrize("seed", slow_but([0], range(3)))
def test_a_result_opens_with_its_numbers_or_not_at_all(tmp_path, seed):
    rng = random.Random(seed)
    path = tmp_path / "result.zarr"
    system = cem.assemble(rough_medium((8, 9)))

    def solve():
        return system.solve(PULSE, LINE, end=0.3, snapshots=[0.1, 0.3], trace_interval=0.01, path=path)

    expected = solve().load()
    refused = 0
    for _ in range(12):
        with flipped(rng.choice([path / "zarr.json", *sorted(path.glob("**/zarr.json"))]), rng) as where:
            for read in (lambda: cem.open_result(path), solve):
                try:
                    with reading_chunks():
                        result = read().load()
                except cem.CemError:
                    refused += 1
                    continue
                for name, variable in expected.variables.items():
                    assert xr.Variable.equals(result.variables[name], variable), where
    assert refused
