"""The final check: each limit's probability again, by another estimator on fresh samples."""

from dataclasses import dataclass

import numpy as np

from rbtofe.common.errors import naming
from rbtofe.common.parallel import from_root, warn
from rbtofe.mechanics.limits import Limit
from rbtofe.mechanics.structure import State
from rbtofe.optimization.field_check import check_under_field
from rbtofe.optimization.model import Model
from rbtofe.reliability.form import find_design_points
from rbtofe.reliability.methods import METHODS, apply_method, disagree
from rbtofe.reliability.result import Estimate
from rbtofe.reliability.systems import join_components

# The check solves again, so that a loose tolerance in the loop cannot leak into it.
CHECK_RTOL = 1e-8
# A system is claimed by the matrix-based method on these estimators of its components.
_BY_COMPONENT = tuple(name for name in METHODS if name.startswith(("form", "sorm", "sml")))


@dataclass(frozen=True)
class Verdict:
    """How one design stands against one limit; replicated.

    Attributes:
        limit: The limit.
        at_mean: Its response with every variable at its mean.
        claimed: The probability by the method that was asked for; None if nothing is random.
        verified: The independent one.
        holds_at_mean: Whether the bound that applies at the mean, if any, holds to 0.1%.
        solves: Those that the check took, beyond the design's own.
    """

    limit: Limit
    at_mean: float
    claimed: Estimate | None
    verified: Estimate | None
    holds_at_mean: bool
    solves: int

    @property
    def misses_target(self) -> bool:
        """Whether the verified 95% interval lies wholly over 1.05 times the target."""
        if self.limit.target is None or self.verified is None or self.verified.ci95 is None:
            return False
        return self.verified.ci95[0] > 1.05 * self.limit.target

    @property
    def met(self) -> bool:
        """Whether the design does all that this limit asks."""
        return self.holds_at_mean and not self.misses_target


@dataclass(frozen=True)
class Check:
    """How to check.

    Attributes:
        estimator: The method for the claimed probability.
        seed: For both estimates, which draw from separate streams.
        samples: The most of a random field, for each limit.
    """

    estimator: str
    seed: int
    samples: int = 2000


def verify(
    model: Model, state: State, limit: Limit, at_mean: Limit | None, check: Check
) -> Verdict:
    """Check one limit, or the system's, and warn where the result is in doubt. Collective.

    Args:
        model: The model.
        state: The solved design.
        limit: As the user stated it.
        at_mean: The limit as it has to hold at the mean, if it has to.
        check: How.
    """
    estimator, seed = check.estimator, check.seed
    comm, mean = model.structure.comm, model.variables.mean[None]
    system = model.system if limit.responses[0] is model.system else None
    key = f"limit.{limit.name}" if system is None else limit.name

    def estimates(state: State) -> tuple[Estimate, Estimate]:
        limit_state = limit.limit_state(state, model.variables)
        limit_state.negligible = 1e-12 if limit.target is None else min(1e-3, limit.target / 100)
        points = find_design_points(limit_state, seed)
        other = "directional" if estimator == "importance" else "importance"
        second = apply_method(limit_state, other, points, seed)
        if system is not None and estimator in _BY_COMPONENT:
            states = [member.limit_state(state, model.variables) for member in system.members]
            with naming(key):
                return join_components(states, system.event, estimator, seed), second
        return apply_method(limit_state, estimator, points, seed), second

    claimed = verified = None
    response, solves = float(limit.response(state, mean)[0]), model.structure.solves
    if len(model.variables):
        if model.field is None:
            claimed, verified = from_root(comm, lambda: estimates(state))
        else:
            sampled = not estimator.startswith(("form", "sorm", "sml", "mvfosm"))
            budgets = (max(check.samples // 10, 10) * sampled, check.samples)
            claimed, verified = check_under_field(model, state, limit, estimates, budgets, seed)
        if not (verified.converged or verified.upper_bound):
            warn(comm, f"{key}: the final check is rough: {verified.message}.")
        elif verified.upper_bound and verified.pf > 1.05 * (limit.target or 1):
            warn(comm, f"{key}: no sample failed, but that shows only P_f < {verified.pf:.2g}.")
        if not (claimed.converged or verified.upper_bound or verified.pf == 1):
            warn(comm, f"{key}: {claimed.method} is unconverged: {claimed.message}.")
        elif disagree(claimed, verified):
            warn(
                comm,
                f"{key}: {claimed.method} gives P_f {claimed.pf:.4g}, "
                f"but the check by {verified.method} gives {verified.pf:.4g}.",
            )
    holds = True
    if at_mean is not None:
        # A bound of zero has no size of its own, so the response's sensitivity lends it one.
        size = abs(at_mean.bound.mean) or comm.allreduce(
            float(abs(at_mean.design_gradient(state, mean, np.ones(1))).sum())
        )
        holds = bool(at_mean.margin(state, mean)[0] >= -1e-3 * size)
    return Verdict(limit, response, claimed, verified, holds, model.structure.solves - solves)
