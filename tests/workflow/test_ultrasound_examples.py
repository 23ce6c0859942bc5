"""The claims of the examples with transducers, as their own scripts print them."""

import re
import runpy

import pytest

import cem_pipeline as cem

pytestmark = pytest.mark.slow


def printed_by(script, capsys):
    """The numbers in each line, apart from levels in decibels."""
    import matplotlib.pyplot as plt

    capsys.readouterr()
    runpy.run_path(script)
    plt.close("all")
    lines = capsys.readouterr().out.replace("-6 dB", "").splitlines()
    return [list(map(float, re.findall(r"-?\d+\.?\d*", line))) for line in lines]


def test_time_reversal_through_bone_focuses_more_tightly_than_geometric_delays(tmp_path, monkeypatch, capsys, cluster):
    monkeypatch.chdir(cem.write_example("ultrasound", tmp_path))
    cem.load_workflow("ultrasound.toml").run(client=cluster)
    for name in ("listen.toml", "reverse.toml"):
        cem.load_workflow(name).solve(client=cluster)
    (peak, width, offset), (reversed_peak, reversed_width, reversed_offset) = printed_by("focus.py", capsys)
    assert reversed_peak > 1.5 * peak
    assert reversed_width < width / 2
    assert abs(reversed_offset) < 0.5 < 1.5 < abs(offset)


def test_total_focusing_finds_the_crack_within_a_wavelength(tmp_path, monkeypatch, capsys, cluster):
    monkeypatch.chdir(cem.write_example("full-matrix", tmp_path))
    result = cem.load_workflow("full-matrix.toml").run(client=cluster)
    assert result.traces.shape[:2] == (64, 64)
    ((x, z),) = printed_by("total_focusing.py", capsys)
    wavelength = 1e3 * 2250 / 5e4  # in the mortar, and in mm
    assert abs(complex(x - 610, z - 221)) < wavelength
