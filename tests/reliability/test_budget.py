"""`max_evaluations`: it is kept, and what it allows is stated honestly."""

import numpy as np
import pytest
from scipy import stats

from rbtofe import InputError
from rbtofe.reliability import RandomVector, estimate, estimate_system
from rbtofe.reliability.methods import METHODS

from support import standard

tail = stats.norm.sf
EXPONENTIAL = RandomVector({f"x{i}": stats.expon() for i in range(5)})


class Counted:
    def __init__(self, function):
        self.function, self.count = function, 0

    def __call__(self, x):
        self.count += len(x)
        return self.function(x)


def bowl(x):
    return 3 - x[:, 1] + 0.2 * x[:, 0] ** 2


def covers(result, exact):
    return result.ci95[0] <= exact <= result.ci95[1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [1, 4, 60, 700])
def test_no_method_exceeds_it(method, budget):
    g = Counted(bowl)
    result = estimate(g, standard(3), method, max_evaluations=budget)
    assert result.evaluations == g.count <= budget
    if budget < 5:
        assert not result.converged
        assert result.message


@pytest.mark.parametrize(
    ("g", "variables", "exact"),
    [
        (bowl, standard(2), stats.norm.expect(lambda u: tail(3 + 0.2 * u**2))),
        (lambda x: 22 - x.sum(axis=1), EXPONENTIAL, stats.gamma.sf(22, 5)),
        (lambda x: 4 - np.abs(x.sum(axis=1)) / 20**0.5, standard(20), 2 * tail(4)),
        (lambda x: np.minimum(4 - x[:, 0], 1000 * (4 - x[:, 1])), standard(10), 2 * tail(4)),
        (lambda x: np.abs(x[:, 0] - 3) - 0.5, standard(4), tail(2.5) - tail(3.5)),
        (
            lambda x: np.minimum(4 - x[:, 1], 1000 * (np.abs(x[:, 0] - 4) - 0.3)),
            standard(6),
            tail(4) + tail(3.7) - tail(4.3),
        ),
    ],
    ids=["bowl", "sum", "two tails", "two scales", "band", "hidden band"],
)
def test_auto_needs_only_a_thousand_evaluations(g, variables, exact):
    result = estimate(g, variables, max_evaluations=1000)
    assert (result.converged, result.method) == (True, "line-sampling")
    assert result.pf == pytest.approx(exact, rel=0.05)


def test_the_interval_covers_the_exact_value_when_it_runs_out():
    results = [
        estimate(lambda x: 22 - x.sum(axis=1), EXPONENTIAL, seed=seed, max_evaluations=300)
        for seed in range(20)
    ]
    assert all("ran out" in result.message for result in results)
    assert sum(covers(result, stats.gamma.sf(22, 5)) for result in results) >= 17


@pytest.mark.parametrize(
    ("g", "size", "exact"),
    [
        (lambda x: np.where(x[:, 0] < -4, -1, 4 - x[:, 1]), 6, 2 * tail(4)),
        (lambda x: 4.5 - np.abs(x).max(axis=1), 20, 40 * tail(4.5)),
        (lambda x: np.sign(3 - x[:, 0]), 3, tail(3)),
    ],
    ids=["a mode without a slope", "too many modes", "pass or fail"],
)
def test_what_it_cannot_resolve_is_not_converged(g, size, exact):
    result = estimate(g, standard(size), max_evaluations=2000)
    assert not result.converged
    assert covers(result, exact)


def test_a_safe_gap_on_a_line_is_no_failure():
    def g(x):
        return np.minimum(np.abs(x[:, 1] - 2.95) - 0.15, 3.8 - x[:, 1])

    result = estimate(g, standard(3), max_evaluations=2000)
    assert result.converged
    assert result.pf == pytest.approx(tail(2.8) - tail(3.1) + tail(3.8), rel=0.1)


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_it_finds_a_bowl_that_a_plane_masks(seed):
    def g(x):
        return np.minimum(3.2 - x[:, 0], 3 * (2.6 + 0.15 * np.sum(x[:, 2:] ** 2, axis=1) - x[:, 1]))

    result = estimate(g, standard(10), seed=seed, max_evaluations=3000)
    assert result.converged
    assert result.pf == pytest.approx(9.93e-4, rel=0.03)  # by quadrature


@pytest.mark.parametrize("seed", [0, 10, 14])
def test_a_corner_that_a_plane_masks_is_counted_or_doubted(seed):
    def g(x):
        return np.minimum(3.2 - x[:, 0], 3 * (1.8 - x[:, 1:3].min(axis=1)))

    result = estimate(g, standard(6), seed=seed, max_evaluations=2000)
    assert not result.converged or covers(result, tail(3.2) + tail(1.8) ** 2)


@pytest.mark.parametrize("scale", [5, 1000])
def test_importance_sampling_keeps_enough_scouts_for_a_second_plane(scale):
    def g(x):
        return np.minimum(4 - x[:, 0], scale * (4 - x[:, 1]))

    for seed in (2, 6, 8):
        result = estimate(g, standard(5), "importance", seed, max_evaluations=8000)
        assert result.pf == pytest.approx(2 * tail(4), rel=0.2)


@pytest.mark.parametrize("method", ["auto", "form", "sorm", "sml", "importance"])
def test_methods_that_scout_say_what_they_can_miss(method):
    assert "can go unseen" in estimate(bowl, standard(2), method, max_evaluations=5000).message


@pytest.mark.parametrize("seed", range(3))
def test_form_goes_on_from_a_saddle(seed):
    def g(x):
        return 3 - x[:, 0] - 0.3 * x[:, 1] ** 2

    result = estimate(g, standard(2), "form", seed, max_evaluations=1000)
    assert result.converged
    assert result.pf == pytest.approx(2 * tail(np.sqrt(65) / 3), rel=0.01)


def test_form_doubts_a_ring_about_a_saddle():
    def g(x):
        return 3 - x[:, 0] - 0.3 * np.sum(x[:, 1:] ** 2, axis=1)

    result = estimate(g, standard(4), "form", max_evaluations=3000)
    assert not result.converged
    assert "ring" in result.message


@pytest.mark.parametrize("method", ["monte-carlo", "latin-hypercube"])
def test_samples_leave_room_for_the_halvings_at_a_nan(method):
    def g(x):
        return np.sqrt(x[:, 0] + 3.9) - 1.6

    for seed in range(3):
        result = estimate(g, standard(1), method, seed, max_evaluations=20_000)
        assert result.samples > 19_800
        assert result.pf == pytest.approx(tail(1.34), rel=0.07)


def test_a_large_one_goes_to_importance_sampling():
    result = estimate(lambda x: 2 - x.min(axis=1), standard(3), max_evaluations=200_000)
    assert (result.converged, result.method) == (True, "importance")
    assert result.evaluations <= 200_000
    assert result.pf == pytest.approx(tail(2) ** 3, rel=0.04)


def test_form_and_sorm_work_within_a_small_one():
    form, sorm = (
        estimate(bowl, standard(3), method, max_evaluations=300)
        for method in ("form", "sorm-breitung")
    )
    assert (form.converged, form.beta) == (True, pytest.approx(3, abs=1e-3))
    assert sorm.pf == pytest.approx(tail(3) / np.sqrt(2.2), rel=0.01)


@pytest.mark.parametrize("budget", [10, 600])
def test_it_holds_for_each_component_of_a_system(budget):
    components = {"a": Counted(lambda x: 3 - x[:, 0]), "b": Counted(lambda x: 1e6 * (3 - x[:, 1]))}
    result = estimate_system(components, standard(4), max_evaluations=budget)
    assert max(g.count for g in components.values()) <= budget
    assert result.converged == (budget == 600)
    if result.converged:
        assert result.pf == pytest.approx(1 - (1 - tail(3)) ** 2, rel=0.01)


def test_nans_that_it_leaves_unjudged_are_a_doubt():
    result = estimate(lambda x: np.sqrt(3.5 + x[:, 0]) - 1, standard(2), max_evaluations=500)
    assert not result.converged
    assert "NaN" in result.message


@pytest.mark.parametrize("budget", [0, -5, float("nan"), "100"])
def test_a_bad_one_is_refused(budget):
    with pytest.raises(InputError, match="max_evaluations must be at least 1"):
        estimate(bowl, standard(2), max_evaluations=budget)
