"""The command's first second."""

import signal
import subprocess
import sys

import pytest
from support import write_workflow

# Interrupts itself when a module is first imported, as a user's Ctrl-C might.
INTERRUPTED = """
import os, signal, sys
module = sys.argv.pop(1)
sys.addaudithook(lambda event, details: event == "import" and details[0] == module and os.kill(os.getpid(), 2))
from cem_pipeline.cli.main import main
main()
"""


def python(*arguments):
    def heed_interrupts():
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background job ignores them

    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, preexec_fn=heed_interrupts)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("module", ["typer", "numpy", "pydantic", "distributed"])
def test_an_interrupt_during_the_imports_is_one_line(tmp_path, module):
    done = python("-c", INTERRUPTED, module, "run", write_workflow(tmp_path / "w.toml"))
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("error: interrupted")
    assert "Traceback" not in done.stderr


def test_the_help_loads_no_numerics():
    done = python("-X", "importtime", "-m", "cem_pipeline", "run", "--help")
    assert "--dry-run" in done.stdout
    assert "numpy" not in done.stderr


def test_an_interrupt_within_a_finalizer_is_not_lost():
    script = """
import signal, time
from cem_pipeline.cli.reporting import reported

class Interrupted:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

@reported
def command():
    Interrupted()
    time.sleep(20)

signal.signal(signal.SIGINT, signal.SIG_DFL)
command()
"""
    outcome = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (outcome.returncode, outcome.stderr.startswith("error: interrupted")) == (1, True), outcome.stderr
