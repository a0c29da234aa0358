import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rbtofe.reliability.quadrature import count_smolyak, dense_rule, smolyak


@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 10**6))
def test_a_sparse_grid_is_exact_to_its_degree(size, level, seed):
    powers = np.random.default_rng(seed).multinomial(
        2 * level - 1 - seed % 2, np.full(size, 1 / size)
    )
    points, weights = smolyak(size, level)
    exact = np.prod([stats.norm.moment(power) for power in powers])
    assert weights @ np.prod(points**powers, axis=1) == pytest.approx(exact, abs=1e-10)
    assert len(points) <= count_smolyak(size, level)


@pytest.mark.parametrize(("size", "tolerance"), [(1, 1e-8), (3, 1e-7), (8, 1e-3)])
def test_a_dense_rule_has_the_mean_of_a_lognormal(size, tolerance):
    points, weights = dense_rule(size, 0)
    assert weights @ np.exp(0.2 * points.sum(axis=1)) == pytest.approx(
        np.exp(0.02 * size), tolerance
    )
