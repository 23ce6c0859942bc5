"""Each region's own Q, over the band that the run holds, against Kjartansson's exact waves."""

import numpy as np
import pytest
from exact import constant_q
from support import relative

import cem_pipeline as cem
from cem_pipeline.model.fitted_losses import Losses

RICKER = cem.Ricker(1.0)
STEP = 1 / 40
GRID = cem.Grid({"x": 1000}, spacing=STEP)
MEDIUM = cem.Medium(1.0, grid=GRID, mass="blended", boundary={"x_min": "absorbing", "x_max": "absorbing"})
X = GRID.centres("x")


def phase_velocity(quality):
    """At the reference frequency, as the manual states it."""
    return 1 + 1 / (4 * quality**2)


def heard(source, shot, receiver, quality, frequency, end, **how):
    attenuation = cem.Attenuation(quality, frequency)
    result = cem.assemble(source).solve(shot, cem.Receivers({"x": receiver}), end=end, attenuation=attenuation, **how)
    return result.traces.values[0, 0], result.trace_time.values


@pytest.mark.slow
@pytest.mark.parametrize("how", ["leapfrog", "implicit", "basis"])
@pytest.mark.parametrize(("own", "other", "frequency"), [(80, 10, 0.04), (10, 80, 0.04), (25, [5, 500], 30.0)])
def test_a_region_has_its_own_q_whatever_lies_elsewhere(cluster, tmp_path, how, own, other, frequency):
    quality = np.where(X < 20, own, np.resize(np.repeat(other, 20), len(X)))
    source = cem.build_basis(MEDIUM, tmp_path / "b", max_frequency=5.0, client=cluster) if how == "basis" else MEDIUM
    shot = cem.Shot(cem.Point({"x": X[20]}), RICKER)
    integrator = how.replace("basis", "implicit")
    trace, times = heard(source, shot, X[420], quality, frequency, 17.0, integrator=integrator)
    assert relative(trace, constant_q(RICKER, 10.0, times, phase_velocity(own), 1, own, frequency, axes=1)) < 0.01


@pytest.mark.parametrize("seed", range(5))
def test_the_terms_give_every_cell_its_own_law_and_keep_it_passive(seed):
    rng = np.random.default_rng(seed)
    inverse = 1 / np.exp(rng.uniform(np.log(5), np.log(1e3), 200))
    reference = np.exp(rng.uniform(-4, 4))
    losses = Losses(inverse, reference, 0.125, 3.0)
    s = 2j * np.pi * np.geomspace(0.25, 2.5, 20)
    gamma = np.arctan(inverse)[:, None] / np.pi
    exact = np.cos(np.pi * gamma / 2) ** 2 * (s / (2 * np.pi * reference)) ** (-2 * gamma)
    assert np.abs((1 + losses.weights.T @ losses.relaxations(s)) / exact - 1).max(axis=1) / inverse == pytest.approx(
        0, abs=0.02
    )
    assert min(losses.weights.min(), losses.relaxations.strengths.min()) >= 0


@pytest.mark.slow
@pytest.mark.parametrize("last", [12.0, 12.25, 30.1])
def test_a_tone_has_its_q_wherever_its_table_stops(last):
    def tone(times):
        return np.sin(2 * np.pi * times) * np.sin(np.pi / 2 * np.clip(times / 5, 0, 1)) ** 2 * (times < 40)

    table = np.arange(0, last + 1e-9, 0.0125)
    shot = cem.Shot(cem.Point({"x": X[20]}), cem.Samples(table, tone(table)))
    trace, times = heard(MEDIUM, shot, X[220], 20.0, 0.04, 12.0)
    assert relative(trace, constant_q(tone, 5.0, times, phase_velocity(20), 1, 20, 0.04, axes=1)) < 0.01


@pytest.mark.parametrize("frequency", [0.01, 100.0])
def test_initial_data_has_its_q_far_from_the_reference_frequency(frequency):
    """At rest, each wavenumber k of the pressure has the transform s c/(s² c + k²), with c the compressibility."""
    offsets = X - X[500]
    pulse = (1 - 2 * (offsets / 0.3) ** 2) * np.exp(-((offsets / 0.3) ** 2))
    trace, times = heard(MEDIUM, cem.Shot(initial_pressure=pulse), X[700], 30.0, frequency, 9.0)
    count, gamma = 8 * len(times), np.arctan(1 / 30) / np.pi
    decay = 8 / (count * times[1])
    s = decay + 2j * np.pi * np.fft.rfftfreq(count, times[1])[: count // 16, None]
    k = s * np.cos(np.pi * gamma / 2) * (s / (2 * np.pi * frequency)) ** -gamma
    spectrum = (k / (2 * s) * np.exp(-k * np.abs(X[700] - X))) @ pulse * STEP / times[1]
    assert relative(trace, np.fft.irfft(spectrum, count)[: len(times)] * np.exp(decay * times)) < 0.01


def test_the_band_holds_the_narrowest_of_many_initial_pressures():
    shots = [cem.Shot(initial_pressure=np.exp(-(((X - 12) / width) ** 2))) for width in (3, 3, 0.15, 3, 3)]
    how = {"end": 6.0, "trace_interval": 0.02, "attenuation": cem.Attenuation(20.0, 0.1), "step": 0.005}
    together, alone = (
        cem.assemble(MEDIUM).solve(some, cem.Receivers({"x": 16.0}), **how) for some in (shots, shots[2])
    )
    assert relative(together.traces[2], alone.traces[0]) < 0.01
