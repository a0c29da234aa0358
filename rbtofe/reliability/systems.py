"""The failure probability of a system of limit states."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, naming, suggest
from rbtofe.reliability.design_points import find_design_points
from rbtofe.reliability.estimators.matrix import MatrixMethod, correlation_of, fit_sources
from rbtofe.reliability.estimators.monte_carlo import MOST_SAMPLES
from rbtofe.reliability.events import Sets, SystemEvent
from rbtofe.reliability.limit_state import BudgetError, LimitState, LimitStateFunction
from rbtofe.reliability.methods import (
    METHODS,
    apply_method,
    checked_budget,
    checked_for_nan,
    estimate,
    without_result,
)
from rbtofe.reliability.nataf import RandomVector
from rbtofe.reliability.result import Estimate

_FAR = 40.0  # the index of a component that cannot fail
# Sobol points of the sources. The first pass only finds how far out the system fails.
_POINTS = (2**12, 2**18)
_WIDEST = 12  # the index up to which their density is widened; more would starve its middle


def estimate_system(
    components: Mapping[str, LimitStateFunction],
    variables: RandomVector,
    fails: str | Sets | None = None,
    method: str = "auto",
    seed: int = 0,
    *,
    survives: Sets | None = None,
    max_samples: int = MOST_SAMPLES,
    max_evaluations: int | None = None,
) -> Estimate:
    """The probability that a system of dependent components fails.

    Args:
        components: Each one's limit state by its name, as `estimate` takes it.
        variables: The distribution of x.
        fails: "any" (in series; the default), "all" (in parallel), or cut sets of names.
        method: One of `estimate`, applied to the whole event; or "matrix", which joins the
            components' FORM results, and "matrix-sorm", which joins Breitung's.
        seed: Fixes every random choice.
        survives: Link sets, in place of `fails`.
        max_samples: For the sampling methods.
        max_evaluations: The most points at which each component is evaluated, as in `estimate`.
    """
    if method not in (known := (*METHODS, "matrix", "matrix-sorm")):
        raise InputError(f"unknown method {method!r}. {suggest(method, known)}")
    with naming("system"):
        event = SystemEvent.create(components, fails, survives)
    limit_states = [LimitState(components[name], variables) for name in event.names]
    for limit_state in limit_states:
        limit_state.budget = checked_budget(max_evaluations)
    try:
        if method.startswith("matrix"):
            estimator = "form" if method == "matrix" else "sorm-breitung"
            result = join_components(limit_states, event, estimator, seed)
        else:
            result = _estimate_event(limit_states, event, method, seed, max_samples)
    except BudgetError:
        return without_result(method, max(limit_states, key=lambda state: state.evaluations))
    for name, limit_state in zip(event.names, limit_states, strict=True):
        with naming(name):
            result = checked_for_nan(limit_state, result)
    return result


def _estimate_event(
    limit_states: Sequence[LimitState], event: SystemEvent, method: str, seed: int, max_samples: int
) -> Estimate:
    """Apply `estimate` to the event as one limit state, with the components on one scale."""
    scales = [limit_state.scatter() for limit_state in limit_states]

    def margin(x: Floats) -> Floats:
        margins = np.array([limit_state.physical(x) for limit_state in limit_states])
        return event.margin(margins / np.c_[scales])

    if (left := min(limit_state.remaining for limit_state in limit_states)) < 1:
        raise BudgetError
    budget = int(left) if left < np.inf else None
    variables = limit_states[0].variables
    return estimate(
        margin, variables, method, seed, max_samples=max_samples, max_evaluations=budget
    )


def join_components(
    limit_states: Sequence[LimitState], event: SystemEvent, estimator: str, seed: int
) -> Estimate:
    """The matrix-based method, on the components' indices by `estimator`, and their normals."""
    method = MatrixMethod(event, seed)
    variables = limit_states[0].variables
    betas, normals, messages = _analyze_components(limit_states, event.names, estimator, seed)
    loadings = fit_sources(correlation_of(normals))
    beta = float(event.margin(betas[:, None])[0])
    for count in _POINTS:
        joined = method.integrate(betas, loadings, min(beta, _WIDEST), count)
        beta = -float(special.ndtri(np.clip(joined.pf, 0, 1)))
    if joined.pf == 0:
        return Estimate(np.nan, np.nan, "matrix", False, message="no design point was found")
    density = np.exp(-(beta**2) / 2) / np.sqrt(2 * np.pi)
    sensitivities = -joined.slopes / max(density, 1e-300)
    has_point = normals.any(axis=1)
    shares = sum(
        -slope * variables.importance(normal)
        for slope, normal in zip(joined.slopes[has_point], normals[has_point], strict=True)
    )
    return Estimate(
        min(joined.pf, 1.0),
        beta,
        "matrix",
        not messages,
        message="; ".join(messages),
        evaluations=sum(limit_state.evaluations for limit_state in limit_states),
        design_points=variables.to_physical((betas[:, None] * normals)[has_point]),
        importance=variables.named(np.zeros(len(variables)) + shares),
        components={
            name: {
                "pf": float(special.ndtr(-betas[number])),
                "beta": float(betas[number]),
                "importance": float(joined.importance[number]),
                "sensitivity": float(sensitivities[number]),
            }
            for number, name in enumerate(event.names)
        },
    )


def _analyze_components(
    limit_states: Sequence[LimitState], names: Sequence[str], estimator: str, seed: int
) -> tuple[Floats, Floats, list[str]]:
    """The components' indices, their unit normals, and the messages of those not converged.

    The normals have the shape (components, n), with zeros for a component without a design point.
    """
    betas, normals, messages = [], [], []
    for name, limit_state in zip(names, limit_states, strict=True):
        points = find_design_points(limit_state, seed)
        if points:
            result = apply_method(limit_state, estimator, points, seed)
            betas.append(result.beta)
            normals.append(points[0].normal)
            messages += [] if result.converged else [f"{name}: {result.message}"]
        else:
            origin = np.zeros(limit_state.size)
            betas.append(_FAR if limit_state.value(origin) > 0 else -_FAR)
            normals.append(origin)
    return np.clip(betas, -_FAR, _FAR), np.array(normals), messages
