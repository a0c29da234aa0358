"""The failure probability of a system of limit states."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, naming, suggest
from rbtofe.reliability.events import Sets, SystemEvent
from rbtofe.reliability.form import find_design_points
from rbtofe.reliability.limit_state import Function, LimitState
from rbtofe.reliability.matrix import MatrixMethod, correlation_of, fit_sources
from rbtofe.reliability.methods import METHODS, apply_method, estimate
from rbtofe.reliability.nataf import RandomVector
from rbtofe.reliability.result import Estimate
from rbtofe.reliability.sampling import MOST_SAMPLES
from rbtofe.reliability.undefined import require_defined_as_seen

_FAR = 40.0  # the index of a component that cannot fail


def estimate_system(
    components: Mapping[str, Function],
    variables: RandomVector,
    fails: str | Sets | None = None,
    method: str = "auto",
    seed: int = 0,
    *,
    survives: Sets | None = None,
    max_samples: int = MOST_SAMPLES,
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
    """
    if method not in (known := (*METHODS, "matrix", "matrix-sorm")):
        raise InputError(f"unknown method {method!r}. {suggest(method, known)}")
    with naming("system"):
        event = SystemEvent.create(components, fails, survives)
    states = [LimitState(components[name], variables) for name in event.names]
    if method.startswith("matrix"):
        estimator = "form" if method == "matrix" else "sorm-breitung"
        result = join_components(states, event, estimator, seed)
    else:
        sizes = [state.spread() for state in states]

        def margin(x: Floats) -> Floats:
            return event.margin(np.array([s.physical(x) for s in states]) / np.c_[sizes])

        result = estimate(margin, variables, method, seed, max_samples=max_samples)
    for name, state in zip(event.names, states, strict=True):
        with naming(name):
            require_defined_as_seen(state, result.pf)
    return result


def join_components(
    states: Sequence[LimitState], event: SystemEvent, estimator: str, seed: int
) -> Estimate:
    """The matrix-based method, on the components' indices by `estimator`, and their normals."""
    method, variables = MatrixMethod(event, seed), states[0].variables
    betas, normals, trouble = [], [], []
    for name, state in zip(event.names, states, strict=True):
        points = find_design_points(state, seed)
        if points:
            found = apply_method(state, estimator, points, seed)
            betas.append(found.beta)
            normals.append(points[0].normal)
            trouble += [] if found.converged else [f"{name}: {found.message}"]
        else:
            betas.append(_FAR if state.value(np.zeros(state.size)) > 0 else -_FAR)
            normals.append(np.zeros(state.size))
    ways, indices = np.array(normals), np.clip(betas, -_FAR, _FAR)
    loadings = fit_sources(correlation_of(ways))
    reach = float(event.margin(indices[:, None])[0])
    for count in (2**12, 2**18):  # the first pass finds how far out the system fails
        joined = method.integrate(indices, loadings, min(reach, 12), count)
        reach = -float(special.ndtri(np.clip(joined.pf, 0, 1)))
    if joined.pf == 0:
        message = "no design point was found"
        return Estimate(np.nan, np.nan, "matrix", False, message=message)
    density = np.exp(-(reach**2) / 2) / np.sqrt(2 * np.pi)
    entries = zip(indices, joined.importance, -joined.slopes / max(density, 1e-300), strict=True)
    result = Estimate(min(joined.pf, 1.0), reach, "matrix", not trouble, message="; ".join(trouble))
    felt = ways.any(axis=1)
    shares = sum(
        -slope * variables.importance(way)
        for slope, way in zip(joined.slopes[felt], ways[felt], strict=True)
    )
    return replace(
        result,
        evaluations=sum(state.evaluations for state in states),
        design_points=variables.to_physical((indices[:, None] * ways)[felt]),
        importance=variables.named(np.zeros(len(variables)) + shares),
        components={
            name: {
                "pf": float(special.ndtr(-beta)),
                "beta": float(beta),
                "importance": float(importance),
                "sensitivity": float(slope),
            }
            for name, (beta, importance, slope) in zip(event.names, entries, strict=True)
        },
    )
