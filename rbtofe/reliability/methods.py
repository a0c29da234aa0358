"""One entry point for all probability estimators, by name."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from rbtofe.common.errors import InputError, suggest
from rbtofe.reliability.design_points import DesignPoint, find_design_points
from rbtofe.reliability.estimators.directional import integrate_directions
from rbtofe.reliability.estimators.form import first_order
from rbtofe.reliability.estimators.hybrid import hybrid_sampling
from rbtofe.reliability.estimators.importance import importance_sampling
from rbtofe.reliability.estimators.lines import line_sampling
from rbtofe.reliability.estimators.mean_value import mean_value
from rbtofe.reliability.estimators.monte_carlo import MOST_SAMPLES, STANDARD_ERROR, monte_carlo
from rbtofe.reliability.estimators.sml import multi_point
from rbtofe.reliability.estimators.sorm import FORMULAS, second_order
from rbtofe.reliability.estimators.subset import subset_simulation
from rbtofe.reliability.limit_state import BudgetError, LimitState, LimitStateFunction
from rbtofe.reliability.nataf import RandomVector
from rbtofe.reliability.result import Estimate
from rbtofe.reliability.survey import Survey
from rbtofe.reliability.undefined import require_defined_as_seen

_SECOND_ORDER = ("sorm", *(f"sorm-{formula}" for formula in FORMULAS))
_WITHOUT_SEARCH = ("mvfosm", "directional", "monte-carlo", "latin-hypercube", "subset", "hybrid")
METHODS = ("auto", "form", *_SECOND_ORDER, "sml", "importance", *_WITHOUT_SEARCH)
# These rest on one limit state's design points, so a system needs them for each component.
BY_COMPONENT = ("form", *_SECOND_ORDER, "sml")
# These approximate the limit state, and so claim nothing that true samples should correct.
APPROXIMATE = (*BY_COMPONENT, "mvfosm")
# Under a budget, these count only the failure regions that their scouts find.
_WITH_SCOUTS = ("auto", "importance", *BY_COMPONENT)
# Two estimates agree within this factor, which leaves room for intervals that are a little narrow.
_AGREEMENT = 1.02
_UNSEEN_REGIONS = (
    "on so small a budget, a failure region that holds no half-space (a closed one, a bowl or a "
    "corner) can go unseen, however likely it is, if g shows no slope towards it"
)


@dataclass(frozen=True)
class AutoSettings:
    """What "auto" does in many variables, and under a budget.

    Attributes:
        few_variables: Up to so many, rays can cover all directions, and Hessians cost little.
        patient_samples: Up to so many samples, it aims for the standard error of every sampling
            method.
        patient_numbers: The same, in samples times variables, which is about a second's work.
        standard_error: The relative one that suffices beyond; 3% is five of these.
        least_sampling_budget: Below it, the budget is too small to explore by rays or samples.
        search_share: Of a larger budget, the most that the search for design points may take.
    """

    few_variables: int = 10
    patient_samples: int = 400_000
    patient_numbers: int = 20_000_000
    standard_error: float = 0.006
    least_sampling_budget: int = 200_000
    search_share: float = 0.2


SETTINGS = AutoSettings()


def estimate(
    limit_state: LimitStateFunction,
    variables: RandomVector,
    method: str = "auto",
    seed: int = 0,
    *,
    gradient: LimitStateFunction | None = None,
    hessian: LimitStateFunction | None = None,
    max_iterations: int = 100,
    max_samples: int = MOST_SAMPLES,
    max_evaluations: int | None = None,
) -> Estimate:
    """The probability that `limit_state` is zero or negative.

    Args:
        limit_state: g at points x of shape (points, variables); one value a row. It may be NaN
            where that is far less likely than failure.
        variables: The distribution of x.
        method: One of `METHODS`. "auto" integrates over directions and checks the result by
            importance sampling; it is converged only if the two agree. In over ten variables, it
            explores the failure regions and samples them.
        seed: Fixes every random choice.
        gradient: ∂g/∂x at one point; finite differences serve without it.
        hessian: ∂²g/∂x² at one point; finite differences serve without it.
        max_iterations: For each search of a design point.
        max_samples: For the sampling methods.
        max_evaluations: The most points at which g is evaluated, for whatever purpose. "auto"
            chooses its method to suit. If they run out, the result's message says so; `pf` is NaN
            if the method has no estimate by then.
    """
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}. {suggest(method, METHODS)}")
    if len(variables) == 0 or max_samples < 1 or max_iterations < 0 or seed < 0:
        raise InputError(
            "estimate needs a random variable, max_samples ≥ 1, max_iterations ≥ 0 and seed ≥ 0."
        )
    g = LimitState(limit_state, variables, gradient, hessian)
    g.budget = checked_budget(max_evaluations)
    g.has_many_variables = g.size > SETTINGS.few_variables
    # Threads gain nothing on matrices of this size, and wait for each other on a busy machine. A
    # costly g keeps them.
    one_thread = g.has_many_variables and g.budget == np.inf
    try:
        with threadpool_limits(1, "blas") if one_thread else nullcontext():
            result = _search_and_apply(g, method, seed, max_iterations, max_samples)
    except BudgetError:
        return without_result(method, g)
    if method in _WITH_SCOUTS and g.budget < SETTINGS.least_sampling_budget:
        result = result.noting(_UNSEEN_REGIONS)
    if g.ran_out or g.remaining < 1:
        result = result.noting("the budget of evaluations ran out")
    return replace(checked_for_nan(g, result), evaluations=g.evaluations)


def checked_budget(max_evaluations: float | None) -> float:
    """The whole number of evaluations that is allowed; infinite for None."""
    if max_evaluations is None:
        return np.inf
    if not (isinstance(max_evaluations, Real) and max_evaluations >= 1):
        raise InputError(f"max_evaluations must be at least 1, not {max_evaluations!r}.")
    return float(np.floor(max_evaluations))


def without_result(method: str, limit_state: LimitState) -> Estimate:
    """What a method gives if the budget ends it before it has a result."""
    message = f"the budget of evaluations ran out before {method} had a result"
    spent = limit_state.evaluations
    return Estimate(np.nan, np.nan, method, False, evaluations=spent, message=message)


def checked_for_nan(limit_state: LimitState, result: Estimate) -> Estimate:
    """The result after `require_defined_as_seen`; in doubt if the budget has no room for that."""
    try:
        require_defined_as_seen(limit_state, result.pf)
    except BudgetError:
        return result.doubted("g is NaN somewhere, and too few evaluations are left to judge that")
    return result


def _search_and_apply(
    limit_state: LimitState, method: str, seed: int, iterations: int, max_samples: int
) -> Estimate:
    points: list[DesignPoint] = []
    if method in ("auto", *BY_COMPONENT) and limit_state.budget < SETTINGS.least_sampling_budget:
        survey = Survey(limit_state, iterations, seed)
        survey.run()
        if method == "auto":
            result = line_sampling(limit_state, survey, seed, max_samples)
            return _with_design_points(result, limit_state, survey.design_points)
        survey.leave_saddles()
        result = apply_method(limit_state, method, survey.design_points, seed)
        if any(region.is_on_ring for region in survey.regions):
            result = result.doubted("the design points form a ring, so their number is arbitrary")
        return result.doubted(survey.doubt) if survey.doubt else result
    if method in ("auto", "importance"):  # these can do without design points
        with suppress(BudgetError), limit_state.spending(SETTINGS.search_share):
            points = find_design_points(limit_state, seed, iterations)
    elif method not in _WITHOUT_SEARCH:
        points = find_design_points(limit_state, seed, iterations)
    return apply_method(limit_state, method, points, seed, max_samples)


def apply_method(
    limit_state: LimitState,
    method: str,
    points: Sequence[DesignPoint],
    seed: int,
    max_samples: int = MOST_SAMPLES,
) -> Estimate:
    """Run one of `METHODS`, given the design points."""
    result = {
        "auto": lambda: _auto(limit_state, points, seed, max_samples),
        "form": lambda: first_order(points),
        **dict.fromkeys(_SECOND_ORDER, lambda: second_order(limit_state, points, method)),
        "sml": lambda: multi_point(limit_state, points),
        "mvfosm": lambda: mean_value(limit_state),
        "latin-hypercube": lambda: monte_carlo(limit_state, seed, max_samples, latin=True),
        "subset": lambda: subset_simulation(limit_state, seed, max_samples),
        "hybrid": lambda: hybrid_sampling(limit_state, seed, max_samples),
        "directional": lambda: integrate_directions(limit_state, seed),
        "monte-carlo": lambda: monte_carlo(limit_state, seed, max_samples),
        "importance": lambda: importance_sampling(limit_state, points, seed, max_samples),
    }[method]()
    return _with_design_points(result, limit_state, points)


def _auto(
    limit_state: LimitState, points: Sequence[DesignPoint], seed: int, max_samples: int
) -> Estimate:
    if not limit_state.has_many_variables and limit_state.budget == np.inf:
        integrated = integrate_directions(limit_state, seed)
        return _cross_check(integrated, importance_sampling(limit_state, points, seed, max_samples))
    patience = min(SETTINGS.patient_samples, SETTINGS.patient_numbers / limit_state.size)

    def standard_error(samples: int) -> float:
        return STANDARD_ERROR if samples < patience else SETTINGS.standard_error

    return importance_sampling(limit_state, points, seed, max_samples, standard_error)


def _with_design_points(
    result: Estimate, limit_state: LimitState, points: Sequence[DesignPoint]
) -> Estimate:
    """The result with its count of evaluations, the design points and their importance."""
    variables = limit_state.variables
    found = [point for point in points if point.converged]
    importance = result.importance
    if found:
        likelihood = special.softmax([special.log_ndtr(-abs(point.beta)) for point in found])
        shares = likelihood @ np.array([variables.importance(point.normal) for point in found])
        importance = variables.named(shares)
    physical = variables.to_physical(
        np.reshape([point.u for point in found], (-1, limit_state.size))
    )
    return replace(
        result, evaluations=limit_state.evaluations, design_points=physical, importance=importance
    )


def disagree(first: Estimate, second: Estimate) -> bool:
    """Whether two estimates lie over 2% apart, beyond what their intervals allow."""
    lows, highs = zip(*(e.ci95 or (e.pf, e.pf) for e in (first, second)), strict=True)
    return lows[0] > _AGREEMENT * highs[1] + 1e-30 or lows[1] > _AGREEMENT * highs[0] + 1e-30


def _cross_check(integrated: Estimate, sampled: Estimate) -> Estimate:
    """The better of two estimates if they agree, and else the higher, as not converged."""
    if integrated.upper_bound:  # rays can pass a small region by, and prove no bound
        return sampled
    if disagree(integrated, sampled):
        message = f"directions give {integrated.pf:.4g}, but sampling gives {sampled.pf:.4g}"
        worse = max(integrated, sampled, key=lambda result: result.pf)
        return replace(worse, converged=False, message=message)
    return integrated if integrated.converged or not sampled.converged else sampled
