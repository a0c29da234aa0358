"""Subset simulation (Au and Beck 2001), with chains that keep the standard normal density."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from rbtofe.common.arrays import Floats, Indices
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.result import Estimate, from_rarer_side

_CHAIN = 10  # so each level keeps a tenth
_MOST_LEVELS = 30
_STANDARD_ERROR = 0.01


def subset_simulation(state: LimitState, seed: int, most: int) -> Estimate:
    """Repeat independent runs until the standard error is 1%, or `most` samples are spent.

    The interval comes from how the failures divide among the first level's samples that they
    descend from, so it covers the dependence within chains and between levels.
    """
    rng, began = np.random.default_rng([seed, 5]), state.evaluations
    count = _CHAIN * int(np.clip(most // (10 * _CHAIN), 10, 2000))
    families: list[Floats] = []
    while True:
        chance, roots, points = _run(state, count, rng)
        families.append(chance * np.bincount(roots, minlength=count))
        spent, shares = state.evaluations - began, np.concatenate(families)
        if not shares.any():
            # Three hits in the last level would have been seen 95 times in 100.
            bound, message = min(1.0, 3 * chance / count), "no chain reached g ≤ 0"
            figures = (bound, -float(special.ndtri(bound)), "subset", False, (0.0, bound), True)
            return Estimate(*figures, samples=spent, message=message)
        pf = float(shares.mean())
        error = float(np.std(shares / pf) / np.sqrt(len(shares)))
        if error <= _STANDARD_ERROR or spent * (1 + 1 / len(families)) > most:
            break
    lineages = shares.sum() ** 2 / np.sum(shares**2)
    spread = np.exp(stats.t.isf(0.025, max(lineages / 3, 1)) * error)
    interval = (pf / spread, pf * spread) if error else ((0.025) ** (1 / len(shares)), 1.0)
    result = from_rarer_side(
        pf,
        interval,
        True,
        method="subset",
        converged=error <= 0.1,
        samples=spent,
        message="" if error <= 0.1 else f"{spent} samples leave a standard error of {error:.0%}",
        importance=state.variables.shares(points),
    )
    return replace(result, failing=points)


def _run(state: LimitState, count: int, rng: np.random.Generator) -> tuple[float, Indices, Floats]:
    """The probability of the last level, and the ancestors and places of its failing samples."""
    u, roots = rng.standard_normal((count, state.size)), np.arange(count)
    values, chance, stride = state(u), 1.0, 0.6
    for _ in range(_MOST_LEVELS):
        level = np.partition(values, count // _CHAIN - 1)[count // _CHAIN - 1]
        inside = np.flatnonzero(values <= level)
        if len(inside) > count // 2:  # a plateau of g: go on from what lies below it
            inside, level = np.flatnonzero(values < level), np.nextafter(level, -np.inf)
        if level <= 0 or not len(inside):
            break
        chance *= len(inside) / count
        seeds = np.resize(rng.permutation(inside), count // _CHAIN)
        states = [(u[seeds], values[seeds])]
        for _ in range(_CHAIN - 1):
            here, known = states[-1]
            trial = np.sqrt(1 - stride**2) * here + stride * rng.standard_normal(here.shape)
            found = state(trial)
            moves = found <= level
            states.append((np.where(moves[:, None], trial, here), np.where(moves, found, known)))
            stride = min(1.0, stride * np.exp(moves.mean() - 0.44))
        u, values = (np.concatenate(part) for part in zip(*states, strict=True))
        roots = np.tile(roots[seeds], _CHAIN)
    return chance, roots[values <= 0], u[values <= 0]
