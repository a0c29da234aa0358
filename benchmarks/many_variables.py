"""`estimate` in many variables and under a budget, against closed forms and quadrature.

    python benchmarks/many_variables.py [PATTERN] [--seeds N] [--budget EVALUATIONS]

By default the sums of 20 variables and the paraboloids in 100 run; the pattern . adds other sizes,
and several failure regions. The figures are the worst over the seeds, and "covered" counts the 95%
intervals that hold the reference.

Without a budget, a case passes if each seed is converged, within 3% and within four standard errors
of its reference, and takes under 15 s of CPU time. With one, the smooth cases in up to 20 variables
run. They pass if they keep the budget, are within 30%, and no converged result is over four
standard errors off. The exit status is 1 if a case fails.
"""

import argparse
import re
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats

from rbtofe.reliability import Estimate, RandomVector, estimate

MOST_ERROR, MOST_SECONDS, MOST_STANDARD_ERRORS, MOST_BUDGETED_ERROR = 0.03, 15, 4, 0.3

type Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Case:
    """A limit state of `size` variables, by default standard normal ones, and its probability."""

    g: Function
    size: int
    pf: float
    distributions: Any = None
    gradient: Function | None = None
    correlation: np.ndarray | None = None

    def run(self, seed: int, method: str = "auto", budget: int | None = None) -> Estimate:
        """Its estimate."""
        distributions = enumerate(self.distributions or [stats.norm()] * self.size)
        variables = RandomVector({f"x{i}": each for i, each in distributions}, self.correlation)
        return estimate(
            self.g, variables, method, seed, gradient=self.gradient, max_evaluations=budget
        )


def rotation(size: int) -> np.ndarray:
    """A fixed orthogonal matrix that mixes all variables."""
    return np.linalg.qr(np.random.default_rng(size).standard_normal((size, size)))[0]


def lognormal_sum(size: int, shapes: Any, limit: float, side: int) -> Case:
    """The sum exceeds the limit, or falls below it if `side` is −1. By direct convolution."""
    distributions, cells = [stats.lognorm(s) for s in np.broadcast_to(shapes, size)], 6000
    # Each variable is rounded to a grid, on which the limit lies halfway between two points.
    edges = (np.arange(cells) + 0.5) * limit / (cells - 0.5)
    sums, beyond = np.eye(1, cells)[0], 0.0
    for distribution in distributions:
        above = distribution.sf(edges)
        beyond += sums @ above[::-1]
        sums = np.convolve(sums, -np.diff(above, prepend=1))[:cells]
    pf = beyond if side > 0 else sums.sum()
    return Case(lambda x: side * (limit - x.sum(axis=1)), size, pf, distributions)


def correlated_sum(size: int, shape: float, gaussian: float, limit: float, side: int) -> Case:
    """The same for unequal medians, and logarithms that share a factor with this correlation.

    The sum is that factor times a sum of independent variables, which convolution gives.
    """
    medians, own = np.linspace(0.5, 1.5, size), shape * np.sqrt(1 - gaussian)
    step, cells = size / 1500, 6000
    sums = np.eye(1, cells)[0]
    for median in medians:
        above = stats.lognorm.sf((np.arange(cells) + 0.5) * step, own, scale=median)
        sums = np.convolve(sums, -np.diff(above, prepend=1))[:cells]
    indices = np.log(limit / (step * np.arange(1, cells))) / (shape * np.sqrt(gaussian))
    correlation = np.full((size, size), np.expm1(gaussian * shape**2) / np.expm1(shape**2))
    np.fill_diagonal(correlation, 1)
    return Case(
        lambda x: side * (limit - x.sum(axis=1)),
        size,
        sums[1:] @ special.ndtr(-side * indices),
        [stats.lognorm(shape, scale=median) for median in medians],
        correlation=correlation,
    )


def exponential_sum(size: int, pf: float, side: int) -> Case:
    """The same for exponential variables, whose sum has a gamma distribution."""
    limit = stats.gamma.isf(pf, size) if side > 0 else stats.gamma.ppf(pf, size)
    return Case(lambda x: side * (limit - x.sum(axis=1)), size, pf, [stats.expon()] * size)


def paraboloid_probability(distance: float, curvatures: np.ndarray) -> float:
    """P(u₀ − ½ Σ κ u² ≥ b), by inverting its Laplace transform along a line past the saddle."""

    def log_integrand(s: complex) -> complex:
        return s**2 / 2 - s * distance - np.log(1 + s * curvatures).sum() / 2 - np.log(s)

    pole = -1 / min(curvatures.min(initial=0), -0.02)
    saddle = optimize.minimize_scalar(log_integrand, bounds=(1e-3, 0.999 * pole)).x
    area, _ = integrate.quad(
        lambda t: np.exp(log_integrand(saddle + 1j * t)).real, 0, 12, epsabs=0, limit=200
    )
    return area / np.pi


def paraboloid(curvatures: Any, pf: float, gradient: bool = False) -> Case:
    """A paraboloid with rotated axes, at the distance that gives it the probability `pf`."""
    curvatures = np.asarray(curvatures, float)
    axes, near = rotation(len(curvatures) + 1), -curvatures.sum() / 2
    step = np.sqrt(1 + curvatures @ curvatures / 2) / 2
    while paraboloid_probability(near + step, curvatures) > pf:
        near += step
    distance = optimize.brentq(
        lambda b: np.log(paraboloid_probability(b, curvatures) / pf), near, near + step
    )

    def g(x: np.ndarray) -> np.ndarray:
        u = x @ axes
        return distance - u[:, 0] + u[:, 1:] ** 2 @ curvatures / 2

    def slopes(x: np.ndarray) -> np.ndarray:
        return axes @ np.append(-1, curvatures * (x @ axes)[1:])

    return Case(g, len(axes), pf, gradient=slopes if gradient else None)


def series(size: int, betas: Any, scales: Any = 1.0, two_sided: bool = False) -> Case:
    """Any of some planes at right angles fails. A large scale hides one from the origin."""
    betas = np.asarray(betas, float)
    normals = rotation(size)[:, : len(betas)]

    def g(x: np.ndarray) -> np.ndarray:
        u = x @ normals
        return np.min(scales * (betas - (np.abs(u) if two_sided else u)), axis=1)

    return Case(g, size, -np.expm1(np.log1p(-(1 + two_sided) * special.ndtr(-betas)).sum()))


def either(first: Case, second: Case, scale: float) -> Case:
    """Two limit states of separate normal variables in series, the second one scaled."""

    def g(x: np.ndarray) -> np.ndarray:
        return np.minimum(first.g(x[:, : first.size]), scale * second.g(x[:, first.size :]))

    return Case(g, first.size + second.size, first.pf + second.pf - first.pf * second.pf)


def corner(size: int, faces: int, beta: float) -> Case:
    """All of some planes at right angles fail."""
    normals = rotation(size)[:, :faces]
    return Case(lambda x: beta - (x @ normals).min(axis=1), size, special.ndtr(-beta) ** faces)


def sphere(size: int, pf: float) -> Case:
    """The outside of a sphere, where every point is a design point."""
    return Case(lambda x: stats.chi2.isf(pf, size) - np.sum(x**2, axis=1), size, pf)


def pass_or_fail(case: Case) -> Case:
    """The same event from a limit state without a slope."""
    return Case(lambda x: np.sign(case.g(x)), case.size, case.pf)


def row_by_row(case: Case) -> Case:
    """The same limit state as a loop over the points."""
    return replace(case, g=lambda x: np.array([case.g(row[None])[0] for row in x]))


HIDDEN = np.array([1, 1000])
CASES: dict[str, Callable[[], Case]] = {
    "20 lognormal, 0.1, upper": partial(lognormal_sum, 20, 0.1, 21.2, 1),
    "20 lognormal, 0.25, upper": partial(lognormal_sum, 20, 0.25, 27.4, 1),
    "20 lognormal, 0.5, upper": partial(lognormal_sum, 20, 0.5, 36, 1),
    "20 lognormal, 0.5, far upper": partial(lognormal_sum, 20, 0.5, 43, 1),
    "20 lognormal, 1, upper": partial(lognormal_sum, 20, 1, 80, 1),
    "20 lognormal, 1, far upper": partial(lognormal_sum, 20, 1, 330, 1),
    "20 lognormal, 0.25, lower": partial(lognormal_sum, 20, 0.25, 17, -1),
    "20 lognormal, 1, lower": partial(lognormal_sum, 20, 1, 9, -1),
    "20 lognormal, unequal, upper": partial(lognormal_sum, 20, np.linspace(0.1, 0.7, 20), 50, 1),
    "20 lognormal, unequal, lower": partial(lognormal_sum, 20, np.linspace(0.1, 0.7, 20), 14.5, -1),
    "20 lognormal, correlated, upper": partial(correlated_sum, 20, 0.5, 0.3, 85, 1),
    "20 lognormal, correlated, lower": partial(correlated_sum, 20, 0.5, 0.3, 7, -1),
    "20 lognormal, row by row": lambda: row_by_row(lognormal_sum(20, 0.3, 28, 1)),
    "50 lognormal, 0.5, upper": partial(lognormal_sum, 50, 0.5, 80, 1),
    "20 exponential, upper": partial(exponential_sum, 20, 1e-6, 1),
    "20 exponential, lower": partial(exponential_sum, 20, 1e-3, -1),
    "200 exponential, upper": partial(exponential_sum, 200, 1e-5, 1),
    "paraboloid 100, all 0.2": partial(paraboloid, [0.2] * 99, 3.8e-4),
    "paraboloid 100, all 0.02": partial(paraboloid, [0.02] * 99, 1e-7),
    "paraboloid 100, all 1": partial(paraboloid, [1] * 99, 1e-6),
    "paraboloid 100, all -0.02": partial(paraboloid, [-0.02] * 99, 1e-2),
    "paraboloid 100, all -0.1": partial(paraboloid, [-0.1] * 99, 1e-7),
    "paraboloid 100, all -0.1, gradient": partial(paraboloid, [-0.1] * 99, 1e-4, True),
    "paraboloid 100, one 1": partial(paraboloid, [1] + [0] * 98, 1e-7),
    "paraboloid 100, one -0.5": partial(paraboloid, [-0.5] + [0] * 98, 1e-6),
    "paraboloid 100, ten -0.3": partial(paraboloid, [-0.3] * 10 + [0] * 89, 1e-6),
    "paraboloid 100, mixed": partial(paraboloid, np.linspace(-0.15, 0.3, 99), 1e-6),
    "paraboloid 100, row by row": lambda: row_by_row(paraboloid([0.05] * 99, 1e-5)),
    "paraboloid 50, all 0.1": partial(paraboloid, [0.1] * 49, 1e-5),
    "paraboloid 200, mixed": partial(paraboloid, np.linspace(-0.05, 0.1, 199), 1e-5),
    "sphere 50": partial(sphere, 50, 1e-6),
    "corner 50": partial(corner, 50, 4, 1.8),
    "two-sided 100": partial(series, 100, [5], two_sided=True),
    "series 100, 5 planes": partial(series, 100, np.linspace(4.5, 5.2, 5)),
    "series 100, 200 planes": partial(series, 100, [5] * 100, two_sided=True),
    "hidden plane 100": partial(series, 100, [5, 5.2], HIDDEN),
    "hidden nearer plane 200": partial(series, 200, [5.5, 4.5], HIDDEN),
    "hidden corner 50": lambda: either(series(25, [4]), corner(25, 2, 2.5), 1000),
    "hidden bowl 100": lambda: either(series(50, [4]), paraboloid([0.05] * 49, 3e-5), 1000),
    "plane behind a dome 100": lambda: either(paraboloid([-0.05] * 49, 1e-5), series(50, [4.4]), 9),
    "pass or fail 30": lambda: pass_or_fail(series(30, [4.2, 4.4])),
}
BUDGETED: dict[str, Callable[[], Case]] = {
    "paraboloid 2, 0.4": partial(paraboloid, [0.4], 1e-4),
    "paraboloid 2, -0.5": partial(paraboloid, [-0.5], 1e-3),
    "paraboloid 10, mixed": partial(paraboloid, np.linspace(-0.15, 0.3, 9), 1e-6),
    "paraboloid 20, all 0.5": partial(paraboloid, [0.5] * 19, 1e-3),
    "paraboloid 20, mixed": partial(paraboloid, np.linspace(-0.1, 0.2, 19), 1e-5),
    "5 lognormal, 0.3, upper": partial(lognormal_sum, 5, 0.3, 9, 1),
    "5 exponential, upper": partial(exponential_sum, 5, 1e-5, 1),
    **{
        name: CASES[name]
        for name in CASES
        if re.match(r"20 (exp|.*0\.25|.*unequal|.*correlated)", name)
    },
    "two-sided 20": partial(series, 20, [4], two_sided=True),
    "series 5, 4 planes": partial(series, 5, [3.5, 3.6, 3.8, 4]),
    "hidden plane 10": partial(series, 10, [4, 4.1], HIDDEN),
}


def standard_error(result: Estimate) -> float:
    """That of P_f, from the width of its 95% interval."""
    low, high = result.ci95 or (0, 1)
    return (high - low) / (2 * special.ndtri(0.975))


def passes(case: Case, result: Estimate, seconds: float, budget: int | None) -> bool:
    """The verdict on one run."""
    error = abs(result.pf - case.pf)
    honest = error <= MOST_STANDARD_ERRORS * standard_error(result) + 1e-3 * case.pf
    if budget is None:
        accurate = result.converged and error <= MOST_ERROR * case.pf
        return honest and accurate and seconds < MOST_SECONDS
    useful = result.evaluations <= budget and error <= MOST_BUDGETED_ERROR * case.pf
    return useful and (honest or not result.converged)


def main() -> int:
    """Print a row for each case, with the worst figures over the seeds."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pattern", nargs="?", help="selects cases by their names; . selects all")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--budget", type=int)
    arguments = parser.parse_args()
    pattern = arguments.pattern or ("^20 |^paraboloid 100" if arguments.budget is None else ".")
    columns = ("P_f", "error", "std. err.", "evaluations", "CPU s", "converged", "covered")
    print(f"{'case':36}" + "".join(f"{column:>12}" for column in columns))
    failures = 0
    for name, create in (CASES if arguments.budget is None else BUDGETED).items():
        if not re.search(pattern, name):
            continue
        case, runs = create(), []
        for seed in range(arguments.seeds):
            start = time.process_time()
            result = case.run(seed, budget=arguments.budget)
            runs.append((result, time.process_time() - start))
        results = [result for result, _ in runs]
        passed = all(passes(case, *run, arguments.budget) for run in runs)
        failures += not passed
        covered = sum(bool(r.ci95 and r.ci95[0] <= case.pf <= r.ci95[1]) for r in results)
        widest = max(standard_error(r) / r.pf for r in results)
        cells = (
            f"{case.pf:.3e}",
            f"{max((r.pf / case.pf - 1 for r in results), key=abs):+.2%}",
            f"{widest:.2%}" if widest < 10 else "no bound",
            f"{max(r.evaluations for r in results):,}",
            f"{max(seconds for _, seconds in runs):.2f}",
            f"{sum(r.converged for r in results)}/{len(runs)}",
            f"{covered}/{len(runs)}",
        )
        message = next((r.message for r in results if r.message), "")
        row = "".join(f"{cell:>12}" for cell in cells)
        print(f"{name:36}{row}  {'pass' if passed else 'FAIL'}  {message}".rstrip(), flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
