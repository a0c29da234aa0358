"""`estimate` in over ten variables, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import stats

from rbtofe.reliability import RandomVector, estimate
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.regions import Region, RegionMixture

from support import standard

tail = stats.norm.sf


def alike(distribution, size):
    return RandomVector({f"x{i}": distribution for i in range(size)})


def saddle(size, bent):
    """A rotated paraboloid that bends towards the origin along some axes, and away along others."""
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    curvatures = np.repeat([-0.3, 0.2], [bent, size - 1 - bent])

    def g(x):
        u = x @ axes
        return 5 - u[:, 0] + u[:, 1:] ** 2 @ curvatures / 2

    squares = np.arange(0.05, 250, 0.1)
    towards, away = (0.1 * stats.chi2.pdf(squares, n) for n in (bent, size - 1 - bent))
    return g, standard(size), towards @ tail(5 - 0.15 * squares[:, None] + 0.1 * squares) @ away


def either(first, second):
    return first + second - first * second


def ball_or_plane(x):
    return np.minimum(np.sum((x[:, :3] - [4, 0, 0]) ** 2, axis=1) - 1, 4 - x[:, 3])


CASES = {
    "the lower tail of a sum": lambda: (
        lambda x: x.sum(axis=1) - 6,
        alike(stats.expon(), 20),
        stats.gamma.cdf(6, 20),
    ),
    "a saddle": lambda: saddle(40, 8),
    "a mode that the origin does not see": lambda: (
        lambda x: np.minimum(5 - x[:, 0], 1000 * (4.8 + x[:, 1])),
        standard(20),
        either(tail(5), tail(4.8)),
    ),
    "a mode without a slope": lambda: (
        lambda x: np.where(x[:, 0] < -4, -1, 4 - x[:, 1]),
        standard(12),
        either(tail(4), tail(4)),
    ),
    "a small ball beside a plane": lambda: (
        ball_or_plane,
        standard(12),
        either(stats.ncx2.cdf(1, 3, 16), tail(4)),
    ),
}
LONG = {
    "the upper tail of a sum": lambda: (
        lambda x: 52 - x.sum(axis=1),
        alike(stats.expon(), 20),
        stats.gamma.sf(52, 20),
    ),
    "a saddle in 100 variables": lambda: saddle(100, 30),
    "the origin fails, yet failure is rare": lambda: (
        lambda x: 0.1 * np.sum(x[:, 1:] ** 2, axis=1) - 4.5 - x[:, 0],
        standard(100),
        stats.chi2(99).expect(lambda square: tail(0.1 * square - 4.5), lb=10, ub=200),
    ),
    "forty modes": lambda: (
        lambda x: 4.5 - np.abs(x).max(axis=1),
        standard(20),
        1 - (1 - 2 * tail(4.5)) ** 20,
    ),
}


@pytest.mark.parametrize("case", [*CASES, *(pytest.param(c, marks=pytest.mark.full) for c in LONG)])
def test_auto_is_within_two_percent_in_a_million_evaluations(case):
    g, variables, exact = (CASES | LONG)[case]()
    result = estimate(g, variables)
    assert result.converged
    assert result.pf == pytest.approx(exact, rel=0.02, abs=0)
    assert result.evaluations < 1_000_000


@pytest.mark.full
@pytest.mark.parametrize("case", CASES)
def test_intervals_cover_the_exact_value(case):
    g, variables, exact = CASES[case]()
    results = [estimate(g, variables, seed=seed, max_samples=40_000) for seed in range(40)]
    covered = sum(result.ci95[0] <= exact <= result.ci95[1] for result in results)
    print(f"\n{case}: {covered} of 40")
    assert covered >= 34


@pytest.mark.parametrize("seed", range(2))
def test_auto_finds_a_bowl_that_a_plane_masks(seed):
    def g(x):
        return np.minimum(4.71 - x[:, 0], 3 * (3 + 0.15 * np.sum(x[:, 2:] ** 2, axis=1) - x[:, 1]))

    bowl = stats.chi2(18).expect(lambda square: tail(3 + 0.15 * square))
    result = estimate(g, standard(20), seed=seed, max_samples=20_000)
    assert result.converged
    assert result.pf == pytest.approx(either(tail(4.71), bowl), rel=0.05)


def test_form_and_sorm_find_both_design_points_and_not_the_saddle():
    result = estimate(lambda x: 3 - x[:, 1] - 0.25 * x[:, 0] ** 2, standard(14), "sorm-breitung")
    assert sorted(result.design_points[:, 0]) == pytest.approx([-2, 2], abs=1e-6)
    assert result.pf == pytest.approx(2 * tail(8**0.5) / np.sqrt(1 - 0.5), rel=1e-4)


def test_the_hessian_from_values_is_that_of_the_formula():
    rng = np.random.default_rng(0)
    weights, u, direction = rng.standard_normal((3, 12)) / 3
    limit_state = LimitState(lambda x: np.exp(x @ weights), standard(12))
    limit_state.has_many_variables = True
    exact = np.exp(u @ weights) * np.outer(weights, weights)
    assert limit_state.hessian(u) == pytest.approx(exact, abs=1e-6)
    assert limit_state.evaluations == 12**2 + 12 + 1
    assert limit_state.hessian_product(u, direction) == pytest.approx(exact @ direction, abs=1e-6)


def test_a_tilted_gaussian_straddles_its_quadratic_and_bounds_its_weights():
    rng = np.random.default_rng(0)
    hessian = rng.standard_normal((6, 6)) / 10
    hessian += hessian.T
    gradient, at = -np.eye(6)[0], rng.standard_normal(6)

    def quadratic(u):
        return 5 + u @ gradient + np.sum(u @ hessian * u, axis=-1) / 2

    region = Region.tilted(at, quadratic(at), gradient + hessian @ at, hessian)
    mixture = RegionMixture([region])
    u = mixture.draw(20_000, rng)
    assert quadratic(u).mean() == pytest.approx(0, abs=0.1)
    heaviest = mixture.log_weights(u[quadratic(u) <= 0]).max()
    assert heaviest == pytest.approx(region.log_probability, abs=0.1)
