import hashlib
import sys
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import cem_pipeline as cem
from cem_pipeline.inputs.datasets import MARMOUSI2, fetch

CONTENT = b"a small model"


@pytest.fixture
def published(tmp_path, monkeypatch):
    """A file on a server on loopback."""
    (tmp_path / "model.bin").write_bytes(CONTENT)
    monkeypatch.delenv("CEM_DATA")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://127.0.0.1:{server.server_port}/model.bin"
        yield replace(MARMOUSI2, url=url, sha256=hashlib.sha256(CONTENT).hexdigest())
        server.shutdown()


def test_a_file_is_downloaded_once(published, tmp_path):
    assert fetch(published).read_bytes() == CONTENT
    (tmp_path / "model.bin").unlink()
    assert fetch(published).read_bytes() == CONTENT


def test_a_download_with_the_wrong_hash_is_refused(published, tmp_path):
    (tmp_path / "model.bin").write_bytes(b"something else")
    with pytest.raises(cem.CemError, match=r"(?s)SHA256.*CEM_DATA"):
        fetch(published)


def test_cem_data_replaces_the_download_and_is_checked_too(published, tmp_path, monkeypatch):
    monkeypatch.setenv("CEM_DATA", str(tmp_path / "mine"))
    with pytest.raises(cem.InputError, match=r"lacks model\.bin"):
        fetch(published)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "model.bin").write_bytes(CONTENT)
    assert fetch(published).parent == tmp_path / "mine"
    (tmp_path / "mine" / "model.bin").write_bytes(b"something else")
    with pytest.raises(cem.InputError, match="SHA-256"):
        fetch(published)


def test_a_missing_extra_names_its_install_command(published, monkeypatch):
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(cem.InputError, match=r"pip install 'cem-pipeline\[data\]'"):
        fetch(published)
