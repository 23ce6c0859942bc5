"""A fault in Numba's cache costs only the compiling."""

import importlib.util
import resource
import sys

import numba
import numpy as np
import pytest

LOOP = """
from cem_pipeline.online.first_order.compiling import compiled

@compiled
def double(values):
    for i in range(len(values)):
        values[i] *= 2
"""


@pytest.fixture
def is_loaded_from_cache(tmp_path, monkeypatch):
    """Runs a compiled loop as a new process would, and checks its answer."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "numba"))
    (tmp_path / "loop.py").write_text(LOOP)

    def run(dtype=float):
        spec = importlib.util.spec_from_file_location("loop", tmp_path / "loop.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "loop", module)
        spec.loader.exec_module(module)
        values = np.array([1, 2, 3], dtype)
        module.double(values)
        assert values.tolist() == [2, 4, 6]
        return bool(module.double.stats.cache_hits)

    return run


def flipped(content):
    middle = len(content) // 4  # in the machine code
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.slow_but_first
@pytest.mark.parametrize(("files", "harm"), [("*.nbi", lambda _: b""), ("*.nbc", lambda _: b""), ("*.nbc", flipped)])
def test_a_damaged_cache_is_written_again(is_loaded_from_cache, tmp_path, files, harm):
    assert not is_loaded_from_cache()
    (file,) = tmp_path.rglob(files)
    file.write_bytes(harm(file.read_bytes()))
    assert not is_loaded_from_cache()
    assert is_loaded_from_cache()


def test_the_code_for_other_types_is_never_run(is_loaded_from_cache, tmp_path):
    is_loaded_from_cache(float)
    is_loaded_from_cache(np.int32)
    for_floats, for_integers = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert not is_loaded_from_cache(float)


def test_a_cache_on_a_full_disk_is_done_without(is_loaded_from_cache):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        outcomes = [is_loaded_from_cache(), is_loaded_from_cache()]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert outcomes == [False, False]
