"""Subset simulation (Au and Beck 2001): P = Π P(g ≤ t_k | g ≤ t_k−1), for falling levels t_k.

Markov chains sample each condition. Their proposal, √(1 − s²) u + s ξ with a standard normal ξ,
keeps the standard normal density, so a move is refused only if it leaves the level.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats, Indices
from rbtofe.reliability.limit_state import BudgetError, LimitState
from rbtofe.reliability.result import Estimate, from_rarer_side, upper_bound


@dataclass(frozen=True)
class SubsetSettings:
    """The size of a run, and when to stop repeating runs.

    Attributes:
        chain_length: Each level keeps one sample in so many, and grows a chain from each.
        chain_range: The fewest and the most chains of a run; the most bound its memory.
        expected_levels: The budget is to cover one run of so many levels.
        most_levels: A probability below 10 to the minus this is reported as a bound.
        first_step: The step s that the chains start with.
        acceptance: The share of accepted moves that s is steered to. Longer steps are refused too
            often, and shorter ones leave the samples alike.
        standard_error: The relative one at which the runs stop.
        converged_error: The relative standard error that still counts as converged.
        families_per_degree: Effective families for each degree of freedom of Student's interval.
            It is over 1 since their sizes are skewed; the value trades coverage against width.
    """

    chain_length: int = 10
    chain_range: tuple[int, int] = (10, 2000)
    expected_levels: int = 10
    most_levels: int = 30
    first_step: float = 0.6
    acceptance: float = 0.44
    standard_error: float = 0.01
    converged_error: float = 0.1
    families_per_degree: int = 3


SETTINGS = SubsetSettings()


def subset_simulation(limit_state: LimitState, seed: int, max_samples: int) -> Estimate:
    """Repeat independent runs until the standard error is small, or `max_samples` are spent.

    A family is all failing samples that descend from one sample of the first level. The interval
    comes from the families' scatter, so it covers the dependence within chains and between levels.
    """
    rng = np.random.default_rng([seed, 5])
    evaluations_before = limit_state.evaluations
    max_samples = int(min(max_samples, limit_state.remaining))
    chains = max_samples // (SETTINGS.expected_levels * SETTINGS.chain_length)
    count = SETTINGS.chain_length * int(np.clip(chains, *SETTINGS.chain_range))
    runs: list[Floats] = []
    while True:
        try:
            level_pf, ancestors, failing = run_levels(limit_state, limit_state.size, count, rng)
        except BudgetError:  # this run has more levels than the earlier ones, which stand
            if not runs:
                raise
            break
        runs.append(level_pf * np.bincount(ancestors, minlength=count))
        spent = limit_state.evaluations - evaluations_before
        families = np.concatenate(runs)
        if not families.any():
            # Three hits in the last level would have been seen 95 times in 100.
            bound = min(1.0, 3 * level_pf / count)
            return upper_bound(bound, "subset", spent, "no chain reached g ≤ 0")
        pf = float(families.mean())
        error = float(np.std(families / pf) / np.sqrt(len(families)))
        if error <= SETTINGS.standard_error or spent * (1 + 1 / len(runs)) > max_samples:
            break
    effective = families.sum() ** 2 / np.sum(families**2)
    factor = np.exp(
        special.stdtrit(max(effective / SETTINGS.families_per_degree, 1), 0.975) * error
    )
    converged = error <= SETTINGS.converged_error
    result = from_rarer_side(
        pf,
        (pf / factor, pf * factor) if error else (0.025 ** (1 / len(families)), 1.0),
        True,
        method="subset",
        converged=converged,
        samples=spent,
        message="" if converged else f"{spent} samples leave a standard error of {error:.0%}",
        importance=limit_state.variables.shares(failing),
    )
    return replace(result, failing=failing)


def run_levels(
    limit_state: Callable[[Floats], Floats], size: int, count: int, rng: np.random.Generator
) -> tuple[float, Indices, Floats]:
    """The probability of the last level, and its failing samples' ancestors and points."""
    u = rng.standard_normal((count, size))
    values = limit_state(u)
    ancestors = np.arange(count)
    chains = count // SETTINGS.chain_length
    level_pf = 1.0
    step = SETTINGS.first_step
    for _ in range(SETTINGS.most_levels):
        level = np.partition(values, chains - 1)[chains - 1]
        inside = np.flatnonzero(values <= level)
        if len(inside) > count // 2:  # a plateau of g: go on from what lies below it
            inside = np.flatnonzero(values < level)
            level = np.nextafter(level, -np.inf)
        if level <= 0 or not len(inside):
            break
        level_pf *= len(inside) / count
        starts = np.resize(rng.permutation(inside), chains)
        points, point_values = [u[starts]], [values[starts]]
        for _ in range(SETTINGS.chain_length - 1):
            trial = np.sqrt(1 - step**2) * points[-1] + step * rng.standard_normal(points[-1].shape)
            trial_values = limit_state(trial)
            accepted = trial_values <= level
            points.append(np.where(accepted[:, None], trial, points[-1]))
            point_values.append(np.where(accepted, trial_values, point_values[-1]))
            step = min(1.0, step * np.exp(accepted.mean() - SETTINGS.acceptance))
        u, values = np.concatenate(points), np.concatenate(point_values)
        ancestors = np.tile(ancestors[starts], SETTINGS.chain_length)
    return level_pf, ancestors[values <= 0], u[values <= 0]
