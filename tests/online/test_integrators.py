import logging

import numpy as np
import pytest
from scipy import integrate
from support import LINE, PULSE, relative, slope, slow_but, worst_error

import cem_pipeline as cem
from cem_pipeline.online.integrators.modal.oscillators import response

WAVELETS = [
    cem.Ricker(3.0),
    cem.Ricker(8.0, delay=0.05),
    cem.GaussianDerivative(4.0),
    cem.Constant(),
    cem.Samples([0.0, 0.1, 0.25, 0.4], [0.0, 1.0, -2.0, 0.0]),
]


@pytest.fixture(scope="module")
def system(basis):
    return cem.assemble(basis)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("scheme", ["standard", "enriched"])
@pytest.mark.parametrize("wavelet", slow_but(WAVELETS[:1], WAVELETS))
def test_leapfrog_converges_to_modal_at_second_order(basis, scheme, wavelet):
    system, bump = cem.assemble(basis, scheme), 1e-2 * np.outer(np.hanning(22), np.hanning(27))
    shot = cem.Shot(PULSE.shape, wavelet, initial_pressure=bump, initial_velocity={"y": bump})
    how = {"end": 0.5, "snapshots": [0.2, 0.5], "trace_interval": 0.01}
    exact, steps = system.solve(shot, LINE, integrator="modal", **how), [1e-3, 5e-4, 2.5e-4]
    errors = [worst_error(system.solve(shot, LINE, step=step, **how), exact) for step in steps]
    assert slope(steps, errors) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("wavelet", [*WAVELETS, cem.Samples([0.1, 0.3], [1.0, 2.0])])
def test_oscillators_are_exact_at_any_frequency(wavelet):
    frequencies, times = np.array([1e-9, 3.0, 40.0, 5000.0]), np.array([0.0, 0.07, 0.3, 1.3])
    found = response(wavelet, frequencies, times)
    for (i, j), value in np.ndenumerate(found):
        edges = np.clip([0, 0.1, 0.25, 0.3, 0.4, 2], 0, times[j])
        cosine, sine = (
            sum(
                integrate.quad(wavelet, *piece, weight=weight, wvar=frequencies[i], epsabs=1e-14)[0]
                for piece in zip(edges[:-1] + 1e-15, edges[1:] - 1e-15, strict=True)
            )
            for weight in ("cos", "sin")
        )
        assert value == pytest.approx(np.exp(1j * frequencies[i] * times[j]) * (cosine - 1j * sine), abs=1e-11)


@pytest.mark.parametrize("scheme", ["standard", "enriched", "fine"])
@pytest.mark.parametrize("integrator", ["leapfrog", "modal"])
def test_source_and_receiver_can_be_swapped(basis, scheme, integrator):
    at = {"x": [0.31, 0.36, 1.0], "y": [0.42, 0.38, 0.9]}
    shots = cem.Shot(cem.Point(at), cem.Ricker(2.0))
    traces = cem.assemble(basis, scheme).solve(shots, cem.Receivers(at), end=1.2, integrator=integrator).traces.values
    assert relative(traces, traces.transpose(1, 0, 2)) < (1e-5 if (scheme, integrator) == ("fine", "modal") else 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"step": 2e-3}, {"integrator": "modal"}])
def test_a_block_equals_the_shots_one_by_one(system, how):
    shots = [cem.Shot(cem.Point({"x": 0.2 * i + 0.1, "y": 0.3}), wavelet) for i, wavelet in enumerate(WAVELETS)]
    shots += [PULSE, cem.Shot(initial_pressure=np.eye(22, 27)), cem.Shot(initial_velocity={"x": np.eye(22, 27)})]
    how = {"end": 0.6, "snapshots": [0.3, 0.6], "trace_interval": 0.01, **how}
    block = system.solve(shots, LINE, **how)
    for number, shot in enumerate(shots):
        assert worst_error(block.isel(shot=number), system.solve(shot, LINE, **how)) < 1e-9


@pytest.mark.slow_but_first
@pytest.mark.parametrize("wavelet", WAVELETS)
def test_large_gathers_lose_nothing_to_compression(system, wavelet):
    xs, receivers = np.linspace(0.1, 1.1, 60), cem.Receivers({"x": np.linspace(0, 1.2, 40), "y": 0.5})
    how = {"end": 1.0, "integrator": "modal"}
    survey = system.solve(cem.Shot(cem.Point({"x": xs, "y": 0.45}), wavelet), receivers, **how)
    alone = system.solve(cem.Shot(cem.Point({"x": xs[17], "y": 0.45}), wavelet), receivers, **how)
    assert relative(survey.traces[17], alone.traces[0]) < 1e-5


def test_outputs_between_steps_are_interpolated_and_say_so(system, caplog):
    how = {"end": 0.7, "snapshots": [0.4567, 0.7], "trace_interval": 0.0123}
    exact = system.solve(PULSE, LINE, integrator="modal", **how)
    with caplog.at_level(logging.INFO, "cem_pipeline"):
        stepped = system.solve(PULSE, LINE, step=1.1e-3, **how)
    assert "0.4567, 0.7 fall between steps" in caplog.text
    np.testing.assert_array_equal(stepped.time, [0.4567, 0.7])
    assert worst_error(stepped, exact) < 5e-4  # the nearest step would be about 1e-2 off


@pytest.mark.slow_but_first
@pytest.mark.parametrize("shot", [PULSE, *(cem.Shot(PULSE.shape, wavelet) for wavelet in WAVELETS[1:])])
def test_the_default_step_is_accurate_and_hits_the_snapshots(system, shot):
    how = {"end": 1.5, "snapshots": [0.5, 1.5]}
    stepped = system.solve(shot, integrator="leapfrog", **how)
    assert stepped.step < system.stable_step
    assert 0.5 / stepped.step == pytest.approx(round(0.5 / stepped.step))
    assert worst_error(stepped, system.solve(shot, integrator="modal", **how)) < 0.01
