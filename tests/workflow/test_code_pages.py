"""Systems whose text is not UTF-8."""

import os
import subprocess
import sys

import numpy as np
import pytest
from support import write_workflow

import cem_pipeline as cem


def run_in(encoding, folder, *arguments):
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode(encoding)


@pytest.mark.slow
def test_the_examples_are_listed_under_a_code_page(tmp_path):
    listed = run_in("cp1251", tmp_path, "-m", "cem_pipeline", "init")
    assert not "".join(cem.list_examples().values()).isascii()
    assert ([line.split()[0] for line in listed.splitlines()], "\\" in listed) == (list(cem.list_examples()), False)


def test_symbols_that_a_console_lacks_are_spelt_out(tmp_path):
    text = ascii("κ Λ 3 × 4² модель 波")
    program = f"from cem_pipeline.support.console import spell_out_symbols; spell_out_symbols(); print({text})"
    assert run_in("cp1251", tmp_path, "-c", program).strip() == r"kappa Lambda 3 x 4^2 модель \u6ce2"


def workflow_in(encoding, folder, name):
    np.save(folder / f"{name}.npy", np.full((16, 16), 3.0))
    path = write_workflow(folder / "w.toml", medium={"kappa": {"file": "NAME.npy"}})
    path.write_bytes(path.read_text("ascii").replace("NAME", name).encode(encoding))
    return path


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "модель"), ("shift_jis", "速度"), ("cp1250", "łódź")])
def test_a_name_in_an_unknown_code_page_is_refused(tmp_path, encoding, name):
    with pytest.raises(cem.InputError, match="is not UTF-8"):
        cem.load_workflow(workflow_in(encoding, tmp_path, name))
    assert cem.load_workflow(workflow_in("utf-8", tmp_path, name)).medium.kappa.mean() == 3


def test_a_western_name_is_read_and_shown(tmp_path, caplog):
    assert cem.load_workflow(workflow_in("cp1252", tmp_path, "Größe")).medium.kappa.mean() == 3
    assert "'Größe.npy'" in caplog.text
