"""One writer at a time, also among hosts that share a folder over NFS."""

import fcntl

import pytest

import cem_pipeline as cem
from cem_pipeline.support.location import Location
from cem_pipeline.support.locks import lock_file_of


def test_the_lock_that_nfs_shows_to_another_host_is_taken_and_heeded(tmp_path):
    """That is a lock on a regular file. Another host cannot see one on the folder."""
    folder = tmp_path / "basis.zarr"
    with Location.of(folder).locked("busy"), lock_file_of(folder).open("r+") as file, pytest.raises(BlockingIOError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    with lock_file_of(folder).open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(cem.StoreError, match="busy"), Location.of(folder).locked("busy"):
            pass
        assert lock_file_of(folder).exists()
    assert not folder.exists()


def test_the_file_of_a_killed_writer_locks_nothing_and_is_removed(tmp_path):
    folder = tmp_path / "basis.zarr"
    lock_file_of(folder).touch()
    assert Location.of(tmp_path).is_vacant()
    with Location.of(folder).locked("busy"):
        assert folder.is_dir()
    assert not list(tmp_path.iterdir())


def test_without_a_lock_file_the_folder_is_still_locked_on_this_host(tmp_path, caplog):
    location = Location.of(tmp_path / "basis.zarr")
    lock_file_of(location.path).mkdir()
    with caplog.at_level("INFO", "cem_pipeline"), location.locked("busy"):
        with pytest.raises(cem.StoreError, match="busy"), location.locked("busy"):
            pass
        assert location.path.is_dir()
    assert "Cannot lock" in caplog.text
