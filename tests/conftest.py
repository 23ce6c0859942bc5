import gc
import os
import shutil

# Tests run side by side, and their matrices are too small to gain from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import pytest
from support import SHARED, rough_medium

import cem_pipeline as cem

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before tests are selected by their marks
def pytest_collection_modifyitems(items):
    has_quick_case = set()
    for item in items:
        if item.get_closest_marker("slow_but_first") and not item.get_closest_marker("slow"):
            if item.function in has_quick_case:
                item.add_marker(pytest.mark.slow)
            has_quick_case.add(item.function)


def pytest_collection_finish():
    gc.freeze()  # so that no later search for cycles walks through all that was imported


@pytest.fixture(autouse=True)
def no_downloads(monkeypatch):
    monkeypatch.setenv("CEM_DATA", str(SHARED / "data"))


@pytest.fixture(scope="session")
def cluster():
    with cem.Cluster(workers=2) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def build(cluster, tmp_path_factory):
    def build(medium, elements, modes, layers=2, **options):
        counts = dict(zip(medium.grid.dims, elements, strict=True))
        store = tmp_path_factory.mktemp("store") / "basis.zarr"
        return cem.build_basis(medium, store, elements=counts, modes=modes, layers=layers, client=cluster, **options)

    return build


@pytest.fixture(scope="session")
def basis(build):
    """Uneven elements on a rough medium. Tests must not change it."""
    return build(rough_medium((22, 27)), (5, 6), 4)


@pytest.fixture
def store(basis, tmp_path):
    """A copy of that basis to change."""
    return shutil.copytree(basis.path, tmp_path / "basis.zarr", ignore=shutil.ignore_patterns("cache"))
