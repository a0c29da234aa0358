"""The search for every failure region in many variables, and the fit of a proposal to them.

Rays cannot cover so many directions. Two kinds of failing points show the regions in their place.
Subset simulation follows g downhill. Scouts, which are normal samples with a larger deviation, need
no slope: they reach any half-space, in any number of variables, however g hides it near the origin.
A narrower region is reached from scouts that are safe, but less so than the known regions predict.
Markov chains carry each point to the likely part of its region. If the proposal neglects it there,
the region gets a Gaussian: from g's tangent plane, from its quadratic, or else from more chains.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.reliability.design_points import DesignPoint
from rbtofe.reliability.estimators.subset import SETTINGS as SUBSET
from rbtofe.reliability.estimators.subset import run_levels
from rbtofe.reliability.limit_state import BudgetError, LimitState
from rbtofe.reliability.masked import KnownModes
from rbtofe.reliability.regions import Region, RegionMixture


@dataclass(frozen=True)
class ExplorationSettings:
    """How many points explore, and when a region counts. Weights are φ / h over the probability.

    Attributes:
        level_samples: Of each level of the subset simulation.
        scouts: In each round.
        fewest_scouts: Under any budget. About six of them lie in a half-space with 1% of the
            probability.
        masked_scouts: Those that look for a masked mode. They start no chains, and so cost little.
        leads: The most of these that are followed.
        planes: The likeliest regions, whose tangent planes predict g for that.
        least_deviation: Of a scout. Narrow ones find a region that closes about the origin.
        scout_index: The widest scouts see a half-space at the distance β as one at this distance.
        chains: Those from subset simulation, and as many from each round's scouts.
        chain_steps: They take a scout's excess variance down to a few percent.
        clones: The chains that measure a region which no tangent plane describes.
        most_clonings: In a round, since each costs a tenth of the round.
        most_tilts: The Hessians in a round. In a hundred variables, each costs about as much.
        hessian_cost: The most evaluations for one, which is reached at 300 variables.
        pilot_samples: For each fit of the mixture.
        pilot_per_region: The fewest for each region, and for each variable.
        pilot_numbers: The most that this leads to, in samples times variables. It bounds memory.
        rounds: The fewest fits, in which the mixture settles, and the most.
        settled_ratio: The fits go on while each cuts the mean squared weight to this share.
        neglected_weight: A failing point with a larger one is a candidate for a new region. A
            Gaussian about a design point gives up to 2.5 β.
        trial_samples: They measure what a candidate's Gaussian would gain.
        least_hits: If a smaller share of them fail, that Gaussian lies beside its region.
        trial_share: Of the samples, that a new Gaussian is supposed to get.
        least_gain: In the mean squared weight, for a new region to be worth that share.
        largest_weight: Larger ones count as this in the gain, so that a region with under 10⁻⁴ of
            the probability gains too little.
        most_refusals: Of candidates in a round. The most neglected come first.
        most_regions: It bounds the time for a sample's weight.
        negligible_share: A half-space with less of the probability gets no trial.
        full_budget: Under a smaller budget, the counts above shrink in proportion.
    """

    level_samples: int = 4000
    scouts: int = 10_000
    fewest_scouts: int = 500
    masked_scouts: int = 30_000
    leads: int = 8
    planes: int = 30
    least_deviation: float = 0.5
    scout_index: float = 1.6
    chains: int = 400
    chain_steps: int = 100
    clones: int = 64
    most_clonings: int = 4
    most_tilts: int = 2
    hessian_cost: int = 90_000
    pilot_samples: int = 20_000
    pilot_per_region: int = 150
    pilot_numbers: int = 10_000_000
    rounds: tuple[int, int] = (3, 10)
    settled_ratio: float = 0.7
    neglected_weight: float = 30.0
    trial_samples: int = 200
    least_hits: float = 0.1
    trial_share: float = 0.02
    least_gain: float = 0.1
    largest_weight: float = 1000.0
    most_refusals: int = 20
    most_regions: int = 500
    negligible_share: float = 1e-6
    full_budget: int = 500_000


SETTINGS = ExplorationSettings()


class Exploration:
    """Finds the regions of the rarer outcome, which is called failure here.

    Args:
        limit_state: g.
        side: 1 if the rarer outcome is g ≤ 0, and −1 if it is g > 0.
        rng: For all samples.

    Attributes:
        mixture: The proposal; None until some point has failed.
        is_complete: Whether the last scouts showed no region that the proposal lacked.
    """

    def __init__(self, limit_state: LimitState, side: float, rng: np.random.Generator) -> None:
        self._limit_state, self._side, self._rng = limit_state, side, rng
        self._size = limit_state.size
        self._effort = min(1.0, limit_state.remaining / SETTINGS.full_budget)
        self._typical: Floats = np.empty((0, self._size))
        self._clonings = self._tilts = 0
        self.mixture: RegionMixture | None = None
        self.is_complete = False

    def run(self, points: Sequence[DesignPoint]) -> None:
        """Fit `mixture`, starting from design points, as far as the budget allows."""
        try:
            self._run(points)
        except BudgetError:
            self.is_complete = False

    def neglected_share(self, log_weight: float) -> float:
        """The share of subset simulation's failures whose ln φ / h exceeds `log_weight`."""
        if self.mixture is None or not len(self._typical):
            return 0.0
        return float(np.mean(self.mixture.log_weights(self._typical) > log_weight))

    def _run(self, points: Sequence[DesignPoint]) -> None:
        regions = [
            Region.round(float(special.log_ndtr(-abs(point.beta))), point.u) for point in points
        ]
        count = SUBSET.chain_length * self._scaled(SETTINGS.level_samples // SUBSET.chain_length)
        level_pf, _, self._typical = run_levels(self._margin, self._size, count, self._rng)
        log_pf = float(np.log(level_pf * max(len(self._typical), 1) / count))
        pool = self._relax(self._rng.permutation(self._typical)[: self._scaled(SETTINGS.chains)])
        if len(pool):
            regions.append(self._fit(log_pf, pool))
            if (tilted := self._tilted(pool.mean(axis=0))) is not None:
                regions.append(tilted)
            # Curvature can make a tangent plane far too likely, which would starve the others.
            regions = [replace(r, log_probability=min(r.log_probability, log_pf)) for r in regions]
        elif len(pool := self._scout(log_pf)) and not regions:
            regions.append(self._fit(log_pf, self._clone(pool[0])))
        if not regions:
            return
        self.mixture = RegionMixture(regions)
        fewest, most = SETTINGS.rounds
        last_square = np.inf
        for number in range(1, most + 1):
            heaviest, square = self._pilot()
            if not self.is_complete:
                scouts = self._scout(self.mixture.log_probability)
                pool = np.concatenate([pool, scouts, self._unmask()])
            gain = self._cover(np.concatenate([pool, heaviest]))
            # A region that gains little was being sampled already, if not well.
            self.is_complete = gain < 1
            pool = pool[:0]
            settled = square > SETTINGS.settled_ratio * last_square
            if self.is_complete and settled and number >= fewest:
                break
            last_square = square

    def _scaled(self, count: int) -> int:
        return int(np.ceil(self._effort * count))

    def _margin(self, u: Floats) -> Floats:
        """A value that is zero or less just where the rarer outcome occurs."""
        values = self._limit_state(u)
        return values if self._side > 0 else np.nextafter(-values, np.inf)

    def _fit(self, log_pf: float, points: Floats) -> Region:
        start = Region.round(log_pf, points.mean(axis=0))
        return start.fitted(log_pf, points, np.ones(len(points)))

    def _pilot(self) -> tuple[Floats, float]:
        """Refit the mixture. Gives the failing samples of most weight, and the mean of w² / P²."""
        assert self.mixture is not None
        fewest = SETTINGS.pilot_per_region * max(self._size, len(self.mixture.regions))
        fewest = min(fewest, SETTINGS.pilot_numbers // self._size)
        count = self._scaled(max(SETTINGS.pilot_samples, fewest))
        u = self.mixture.draw(count, self._rng)
        failing = u[self._margin(u) <= 0]
        if not len(failing):
            return failing, np.inf
        log_weights = self.mixture.log_weights(failing)
        self.mixture = self.mixture.fitted(failing, count)
        square = count * float(np.sum(special.softmax(log_weights) ** 2))
        return failing[np.argsort(-log_weights)[: SETTINGS.most_refusals // 2]], square

    def _scout(self, log_pf: float) -> Floats:
        """Failing scouts, after their chains.

        Half are those that the mixture neglects most. That misjudges a point so far out if the
        mixture is wide, so a quarter are those with the lowest g, and the rest are taken at random.
        """
        index = -float(special.ndtri_exp(min(log_pf, -1)))
        widest = max(2.0, (index + 1) / SETTINGS.scout_index)
        count = max(self._scaled(SETTINGS.scouts), SETTINGS.fewest_scouts)
        deviations = self._rng.uniform(SETTINGS.least_deviation, widest, (count, 1))
        u = deviations * self._rng.standard_normal((count, self._size))
        values = self._margin(u)
        u, values = u[values <= 0], values[values <= 0]
        quarter = self._scaled(SETTINGS.chains // 4)
        chosen = [np.arange(min(quarter, len(u))), np.argsort(values)[:quarter]]
        if self.mixture is not None and len(u):
            chosen.append(np.argsort(-self.mixture.log_weights(u))[: 2 * quarter])
        return self._relax(u[np.unique(np.concatenate(chosen))])

    def _unmask(self) -> Floats:
        """Failing points of the modes that the mixture's regions mask, after their chains."""
        assert self.mixture is not None
        g, side = self._limit_state, self._side
        regions = sorted(self.mixture.regions, key=lambda region: -region.log_probability)
        centres = np.array([region.centre for region in regions[: SETTINGS.planes]])
        gradients = side * np.array([g.gradient(centre) for centre in centres])
        sloped = np.linalg.norm(gradients, axis=1) > 0
        if not sloped.any():
            return centres[:0]
        centres, gradients = centres[sloped], gradients[sloped]
        offsets = side * g(centres) - np.sum(centres * gradients, axis=1)
        modes = KnownModes(g, side, gradients, lambda u: np.min(u @ gradients.T + offsets, axis=1))
        scouts, leads = self._scaled(SETTINGS.masked_scouts), self._scaled(SETTINGS.leads)
        return self._relax(modes.unmask(scouts, leads, self._rng))

    def _relax(self, u: Floats) -> Floats:
        """The ends of chains that keep the standard normal density within the failure region.

        They move as those of subset simulation do, each with a step of its own.
        """
        u, steps = u.copy(), np.full((len(u), 1), SUBSET.first_step)
        for number in range(SETTINGS.chain_steps if len(u) else 0):
            trial = np.sqrt(1 - steps**2) * u + steps * self._rng.standard_normal(u.shape)
            accepted = self._margin(trial) <= 0
            u[accepted] = trial[accepted]
            change = (accepted[:, None] - SUBSET.acceptance) / np.sqrt(number + 1)
            steps = np.minimum(1, steps * np.exp(change))
        return u

    def _clone(self, u: Floats) -> Floats:
        """Nearly independent samples of the region of the failing point u."""
        halfway = self._relax(np.tile(u, (SETTINGS.clones, 1)))
        return np.concatenate([halfway, self._relax(halfway)])

    def _cover(self, pool: Floats) -> float:
        """Add regions for the failing points that the mixture neglects; gives the largest gain."""
        assert self.mixture is not None
        if not len(pool):
            return 0.0
        threshold = self.mixture.log_probability + np.log(SETTINGS.neglected_weight)
        log_weights = self.mixture.log_weights(pool)
        added: list[Region] = []
        self._clonings = self._tilts = refusals = 0
        largest_gain = 0.0
        while log_weights.max() > threshold and refusals < SETTINGS.most_refusals:
            u = pool[first := log_weights.argmax()]
            log_weights[first] = -np.inf
            region, gain = self._candidate(u, added)
            refusals += gain is not None and gain < SETTINGS.least_gain
            if region is None:
                continue
            if gain is not None and gain >= SETTINGS.least_gain:
                largest_gain = max(largest_gain, gain)
                if region.is_tilted:
                    self.mixture = RegionMixture([*self.mixture.regions, region])
                elif len(self.mixture.regions) + len(added) < SETTINGS.most_regions:
                    added.append(region)
            # The points of this region need no trial of their own, whether it was added or not.
            own = RegionMixture([region]).log_weights(pool) - region.log_probability
            log_weights[own < np.log(SETTINGS.neglected_weight)] = -np.inf
        self.mixture = RegionMixture(self.mixture.regions + added)
        return largest_gain

    def _candidate(self, u: Floats, added: Sequence[Region]) -> tuple[Region | None, float | None]:
        """The best Gaussian for the region of u, and its gain; None if it is not worth a trial."""
        assert self.mixture is not None
        log_pf = self.mixture.log_probability
        gain = hits = 0.0
        if (region := self._half_space(u)) is not None:
            if region.log_probability < log_pf + np.log(SETTINGS.negligible_share):
                return region, None
            region, gain, hits = self._try(region, added)
            promising = gain >= SETTINGS.least_gain or hits < SETTINGS.least_hits
            if promising and (tilted := self._tilted(u)) is not None and len(tilted.variances):
                tilted, tilted_gain, tilted_hits = self._try(tilted, added)
                if tilted_gain > gain:
                    region, gain, hits = tilted, tilted_gain, tilted_hits
        if hits < SETTINGS.least_hits and self._clonings < SETTINGS.most_clonings:
            self._clonings += 1
            region, gain, _ = self._try(self._fit(log_pf, self._clone(u)), added)
        return region, gain

    def _tilted(self, u: Floats) -> Region | None:
        """The Gaussian for g's quadratic about u, if the round has room for another Hessian."""
        g, side = self._limit_state, self._side
        cost = 0 if g.has_gradient else self._size**2
        if self._tilts >= SETTINGS.most_tilts or cost > self._scaled(SETTINGS.hessian_cost):
            return None
        self._tilts += 1
        if not (gradient := g.gradient(u)).any():
            return None
        return Region.tilted(u, side * g.value(u), side * gradient, side * g.hessian(u))

    def _half_space(self, u: Floats) -> Region | None:
        """A unit Gaussian on the normal of u's region, as far out as u; None if g has no slope.

        The slope at u depends on where u lies across the region. The second one is from its axis.
        """
        centre = u
        for _ in range(2):
            gradient = self._limit_state.gradient(centre)
            if not 0 < (slope := np.linalg.norm(gradient)) < np.inf:
                return None
            normal = -self._side * gradient / slope
            centre = (u @ normal) * normal
        return Region.round(float(special.log_ndtr(-u @ normal)), centre)

    def _try(self, region: Region, added: Sequence[Region]) -> tuple[Region, float, float]:
        """Sample a candidate. Gives it with its probability, its gain and the share that failed.

        The gain is the fall of the mean of w² / P², if it joins the mixture and those `added`.
        """
        assert self.mixture is not None
        alone, count = RegionMixture([region]), SETTINGS.trial_samples
        u = alone.draw(count, self._rng)
        u = u[self._margin(u) <= 0]
        if not len(u):
            return region, 0.0, 0.0
        own, log_share = alone.log_weights(u), np.log(SETTINGS.trial_share)
        before = -self.mixture.log_weights(u)
        if added:
            centres = np.array([other.centre for other in added])
            shifted = u @ centres.T - np.sum(centres**2, axis=1) / 2
            before = np.logaddexp(before, log_share + np.logaddexp.reduce(shifted, axis=1))
        after = np.logaddexp(before, log_share - own)
        log_probability = float(np.logaddexp.reduce(own) - np.log(count))
        log_pf = max(self.mixture.log_probability, log_probability)
        weights = np.exp(np.minimum(-before - log_pf, np.log(SETTINGS.largest_weight)))
        gain = np.exp(own - log_pf) @ (weights * -np.expm1(before - after)) / count
        return replace(region, log_probability=log_probability), float(gain), len(u) / count
