"""The algebra under the integrators, against dense matrices and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import relative

import cem_pipeline as cem
from cem_pipeline.linalg.panels import PanelCholesky, PanelMatrix
from cem_pipeline.linalg.thresholded import ThresholdedCholesky, ThresholdedMatrix
from cem_pipeline.online.integrators.implicit.band import needed_band
from cem_pipeline.online.integrators.implicit.laguerre import Laguerre
from cem_pipeline.online.integrators.modal.oscillators import response


@given(st.integers(1, 400), st.integers(0, 200), st.integers(0, 100))
def test_panels_equal_dense_algebra(size, reach, seed):
    rng = np.random.default_rng(seed)
    band = np.triu(np.tril(rng.standard_normal((size, size)) * (rng.random((size, size)) < 0.2)), -reach)
    order, vectors = rng.permutation(size), rng.standard_normal((size, 3))
    panels = PanelMatrix(sparse.csr_array(band))
    np.testing.assert_allclose(panels @ vectors, band @ vectors, atol=1e-12)
    np.testing.assert_allclose(panels.transposed_times(vectors), band.T @ vectors, atol=1e-12)
    matrix = np.empty((size, size))
    matrix[np.ix_(order, order)] = band @ band.T + np.eye(size)
    np.testing.assert_allclose(
        matrix @ PanelCholesky(sparse.csr_array(matrix), order).solve(vectors), vectors, atol=1e-9
    )


@given(st.integers(2, 150), st.sampled_from([1e-14, 1e-6, 1e-3]), st.integers(0, 100))
def test_dropping_changes_no_entry_by_more_than_the_tolerance(size, tolerance, seed):
    rng = np.random.default_rng(seed)
    distances = np.abs(np.subtract.outer(*[rng.permutation(size) if seed % 2 else np.arange(size)] * 2))
    root = rng.standard_normal((size, size)) * 0.3**distances * 10 ** rng.uniform(0, 1.5, (size, 1))
    matrix = root @ root.T + np.eye(size)
    half = sparse.csc_array(np.tril(matrix) - np.diag(matrix.diagonal()) / 2)
    edges = np.unique([0, *rng.integers(0, size, size // 8), size])

    product, thresholded = np.zeros((size, size)), ThresholdedMatrix(half, edges, tolerance)
    thresholded.add_product(np.eye(size), product)
    factor = ThresholdedCholesky(half, edges, tolerance)
    factored = np.array([factor.product(unit) for unit in np.eye(size)])
    for found in (product, factored):
        np.testing.assert_allclose(found, matrix, rtol=0, atol=tolerance + 1e-8)
    np.testing.assert_allclose(factor.solve_in_place(factored), np.eye(size), atol=1e-8)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize("end", [1.2, 3.0, 40.0])
@pytest.mark.parametrize("wavelet", [cem.Ricker(3.0, delay=0.6), cem.GaussianDerivative(4.0, delay=1.0)])
def test_warped_trapezoidal_steps_of_an_oscillator_have_no_error_in_time(wavelet, end, tolerance):
    laguerre = Laguerre(2 * np.pi * needed_band(wavelet, end, tolerance, 50.0), end, tolerance)
    frequencies, rate, times = np.geomspace(0.1, 1e5, 60), laguerre.rate, np.linspace(0, end, 50)
    steps, old, older = [], 0.0, 0.0
    for n in range(laguerre.steps):  # of p̈ + ω²p = ḟ
        steps.append((4 * rate**2 * old + {0: 1, 1: -1}.get(n, 0)) / (rate**2 + frequencies**2))
        older, old = old, steps[-1] - 2 * old - older
    found = np.transpose(steps) @ laguerre.weights(rate * laguerre.series(wavelet), times)
    assert relative(found, response(wavelet, frequencies, times).real) < 3 * tolerance
