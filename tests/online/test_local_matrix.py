"""Products and solves with rows that are read on demand, against dense ones."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cem_pipeline.linalg.local_matrix import LocalMatrix, Panel
from cem_pipeline.linalg.local_vectors import Local, merged, summed

SIZE = 400
SEEDS = st.integers(0, 10**6)


def banded(seed, tolerance):
    """A positive definite matrix that fades from its diagonal, its local form, and the groups that were read."""
    rng = np.random.default_rng(seed)
    fading = np.exp(-abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE))) / 1.5)
    half = rng.uniform(-1, 1, (SIZE, SIZE)) * fading
    dense = half @ half.T + np.eye(SIZE)
    edges = np.unique([0, SIZE, *rng.integers(0, SIZE, 30)])
    read = set()

    def panel(group):
        read.add(group)
        return Panel.of(Local.of(dense[edges[group] : edges[group + 1]].T), tolerance)

    return dense, edges, LocalMatrix(edges, panel), read


def few_loads(seed):
    loads = np.zeros((SIZE, 3))
    loads[40:50] = np.random.default_rng(seed).standard_normal((10, 3))
    return loads / np.linalg.norm(loads, axis=0)


@given(SEEDS, st.sampled_from([1e-3, 1e-6, 1e-9]))
def test_a_product_leaves_out_about_its_tolerance(seed, tolerance):
    dense, _, local, _ = banded(seed, 0.0)
    product = local.transposed_times(Local.of(few_loads(seed)), tolerance)
    assert len(product.unknowns) < SIZE / 3
    assert np.linalg.norm(product.on(np.arange(SIZE)) - dense @ few_loads(seed), axis=0).max() < 5 * tolerance


@given(SEEDS)
def test_a_solve_reads_only_the_rows_near_its_loads(seed):
    dense, edges, local, read = banded(seed, 1e-10)
    loads = few_loads(seed)
    solution = local.solve(Local.of(loads), lambda group: dense.diagonal()[edges[group] : edges[group + 1]], 1e-7)
    np.testing.assert_allclose(solution.on(np.arange(SIZE)), np.linalg.solve(dense, loads), atol=1e-6)
    assert edges[max(read)] < 0.75 * SIZE


@given(SEEDS)
def test_refinement_gains_digits_from_a_rough_inverse_and_gives_up_on_a_wrong_one(seed):
    dense, edges, local, _ = banded(seed, 1e-10)
    loads = few_loads(seed)

    def refined(inverse):
        rough = LocalMatrix(edges, lambda group: Panel.of(Local.of(inverse[:, edges[group] : edges[group + 1]]), 1e-3))
        return local.refine(Local.of(loads), rough, 1e-3, 1e-7)

    solution = refined(np.linalg.inv(dense))
    np.testing.assert_allclose(solution.on(np.arange(SIZE)), np.linalg.solve(dense, loads), atol=1e-6)
    assert refined(2 * np.eye(SIZE)) is None


@given(SEEDS, st.sampled_from([50, 10**6]))
def test_sums_of_local_vectors_are_those_of_whole_ones(seed, spread):
    rng = np.random.default_rng(seed)
    terms = [Local(rng.choice(spread, count, replace=False), rng.random((count, 2))) for count in (20, 1, 35)]
    union, places = merged([term.unknowns for term in terms])
    expected = np.zeros((spread, 2))
    for term, own in zip(terms, places, strict=True):
        np.testing.assert_array_equal(union[own], term.unknowns)
        expected[term.unknowns] += term.values
    np.testing.assert_allclose(summed(*terms).on(np.arange(spread)), expected)
