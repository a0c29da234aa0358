"""The search for the failure regions of a costly limit state. Failure here is the rarer outcome."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats, Mask
from rbtofe.reliability.design_points import DesignPoint, search_design_point
from rbtofe.reliability.limit_state import BudgetError, LimitState
from rbtofe.reliability.masked import KnownModes
from rbtofe.reliability.paraboloids import Paraboloid, fit_paraboloid


@dataclass(frozen=True)
class SurveySettings:
    """How the evaluations for finding the regions are spent. Lengths are in standard deviations.

    Attributes:
        share: Of the budget, the most that finding the regions may take.
        tolerance: Of a design point, relative to 1 + |β|. The lines need only its direction.
        most_iterations: Of a search. One that takes more is at a kink, or lost in g's noise.
        offset: Of the first start from the origin, where the components of a system can tie.
        rivals: Random half-spaces, by which the scouts' reach is judged.
        rival_share: Their probability, as a share of that of the known regions.
        first_distance: Their distance while no region is known.
        hit_chance: That a scout lies in a given one of them, if no known region is in its way.
        scout_batch: The scouts between two judgements.
        scout_share: Of what remains after the first region, the most that is spent on scouts.
        near_scouts: The most, of what the far ones leave of that share.
        masked_share: Of those, the ones that look for a masked mode instead.
        most_leads: Of these, that are followed in a round.
        near_deviation: The near scouts' largest, over the rivals' distance.
        halvings: Of the way from a failing scout to the origin, before a search.
        missed_shares: Of the rivals that no safe scout lies in: that at which scouting stops, and
            the most with which it counts as done.
        clearance: Of a scout from a known region.
        most_repeats: Searches in a row that lead to no new region.
        most_saddles: That are left for the design points beside them.
        same_point: A search that comes this near to a known design point is on its way there.
    """

    share: float = 0.7
    tolerance: float = 5e-3
    most_iterations: int = 25
    offset: float = 0.02
    rivals: int = 2000
    rival_share: float = 0.01
    first_distance: float = 6.0
    hit_chance: float = 0.15
    scout_batch: int = 8
    scout_share: float = 0.6
    near_scouts: int = 30_000
    masked_share: float = 0.5
    most_leads: int = 1
    near_deviation: float = 0.7
    halvings: int = 5
    missed_shares: tuple[float, float] = (0.002, 0.05)
    clearance: float = 0.2
    most_repeats: int = 3
    most_saddles: int = 8
    same_point: float = 0.7


SETTINGS = SurveySettings()


class Survey:
    """Finds a first region by a search from the origin, and further ones by scouts.

    A scout is one evaluation far out, where the known regions predict no failure. If it fails, a
    search starts there. If not, it rules out every half-space that it lies in. Narrower regions are
    looked for by near scouts, and where g falls short of the known regions' prediction.

    Attributes:
        side: 1 if the regions are those of g ≤ 0, and −1 if they are those of g > 0.
        regions: Those found, the likeliest first.
        is_complete: Whether the scouts have ruled out nearly every further half-space that matters.
        has_unexplained: Whether there are signs of a further region, which was not found.
    """

    def __init__(self, limit_state: LimitState, iterations: int, seed: int) -> None:
        self._limit_state, self._rng = limit_state, np.random.default_rng([seed, 13])
        self._iterations = min(iterations, SETTINGS.most_iterations)
        self._suspects: Floats = np.empty((0, limit_state.size))  # the failing scouts
        self._repeats = 0
        self.has_unexplained = False
        self.side = 1.0
        self.regions: list[Paraboloid] = []
        self.is_complete = False

    @property
    def design_points(self) -> list[DesignPoint]:
        """Those of the regions, nearest first, without the saddles."""
        minima = [r.point for r in self.regions if r.descent() is None]
        return sorted(minima, key=lambda point: abs(point.beta))

    @property
    def doubt(self) -> str:
        """Why a failure region may have been missed, if there is a reason."""
        if self.has_unexplained:
            return "there seem to be more failure regions than were found"
        if not all(region.point.converged for region in self.regions):
            return "a search for a design point did not converge"
        return "" if self.is_complete else "the search for further failure regions was cut short"

    def run(self) -> None:
        """Find the regions, as far as their share of the budget allows."""
        self._limit_state.is_costly = True
        with self._limit_state.spending(SETTINGS.share):
            self._run()

    def leave_saddles(self) -> None:
        """Replace each region about a saddle by those of the design points to both sides of it.

        Lines do without this, since one paraboloid describes both sides, or a whole ring.
        """
        try:
            for _ in range(SETTINGS.most_saddles):
                for number, region in enumerate(self.regions):
                    if (axis := region.descent()) is not None:
                        del self.regions[number]
                        found = [self._search(region.point.u + sign * axis) for sign in (1, -1)]
                        self.has_unexplained |= not all(found)
                        break
        except BudgetError:
            self.is_complete = False
        self.has_unexplained |= len(self.design_points) < len(self.regions)

    def _run(self) -> None:
        try:
            size = self._limit_state.size
            self.side = 1.0 if self._limit_state.value(np.zeros(size)) > 0 else -1.0
            self._search(SETTINGS.offset * self._rng.standard_normal(size))
            # In many variables, curvature can make the origin's outcome the rarer one.
            if self.regions and self.regions[0].height(np.ones(size - 1)) < 0:
                self.side, self.regions = -self.side, [self.regions[0].complement()]
            missed, allowance = self._scout_far(SETTINGS.scout_share * self._limit_state.remaining)
            count = int(np.clip(allowance, 0, SETTINGS.near_scouts))
            masked = int(SETTINGS.masked_share * count)
            self._scout_near(count - masked)
            self._follow(SETTINGS.most_repeats)
            self._unmask(masked)
            self.is_complete = missed <= SETTINGS.missed_shares[1]
        except BudgetError:
            if not self._repeats and self._gap(self._suspects).max(initial=0):
                self.has_unexplained = True
        if not self.is_complete and len(self.regions) > 1:  # a system, of which more is likely
            self.has_unexplained = True

    def _search(self, start: Floats) -> bool:
        """Search for a design point, and keep its region if that is new. Whether it found one."""
        met_known = False

        def is_known(u: Floats) -> bool:
            nonlocal met_known
            distances = (np.linalg.norm(u - region.point.u) for region in self.regions)
            met_known = bool(min(distances, default=np.inf) < SETTINGS.same_point)
            return met_known

        point = search_design_point(
            self._limit_state, start, self._iterations, SETTINGS.tolerance, is_known
        )
        if point is None or self.side * point.beta < -SETTINGS.tolerance:
            return met_known
        self.regions.append(fit_paraboloid(self._limit_state, point, self.side))
        self.regions.sort(key=lambda region: -region.log_probability)
        return True

    def _fails(self, u: Floats) -> Mask:
        return (self._limit_state(u) <= 0) == (self.side > 0)

    def _follow(self, most_repeats: int) -> None:
        """Search from the failing scouts that no region explains, the farthest from one first."""
        while self._repeats < most_repeats and (gaps := self._gap(self._suspects)).max(initial=0):
            worst = np.lexsort([np.linalg.norm(self._suspects, axis=1), -gaps])[0]
            inner, outer, known = (
                0 * self._suspects[worst],
                self._suspects[worst],
                len(self.regions),
            )
            # From the region's near edge, the search does not end at its far one.
            for _ in range(SETTINGS.halvings):
                middle = (inner + outer) / 2
                inner, outer = (inner, middle) if self._fails(middle[None])[0] else (middle, outer)
            self.has_unexplained |= not self._search(outer)
            self._repeats = 0 if len(self.regions) > known else self._repeats + 1
            self._suspects = np.delete(self._suspects, worst, axis=0)

    def _gap(self, u: Floats) -> Floats:
        gaps = [region.gap(u) for region in self.regions]
        return np.min([np.full(u.shape[:-1], np.inf), *gaps], axis=0)

    def _rival_distance(self) -> float:
        if not self.regions:
            return SETTINGS.first_distance
        log_pf = special.logsumexp([region.log_probability for region in self.regions])
        return -float(special.ndtri_exp(min(log_pf, 0) + np.log(SETTINGS.rival_share)))

    def _directions(self, count: int) -> Floats:
        u = self._rng.standard_normal((count, self._limit_state.size))
        return u / np.linalg.norm(u, axis=1, keepdims=True)

    def _place(self, directions: Floats) -> Floats:
        """The farthest point in each direction that is clear of the known regions, if any is."""
        shape = (self._limit_state.size - 1) / 2
        cosine = 1 - 2 * special.betaincinv(shape, shape, SETTINGS.hit_chance) if shape else 1.0
        radius = (self._rival_distance() + SETTINGS.clearance) / cosine
        points = np.linspace(radius, 0, 100, endpoint=False)[:, None, None] * directions
        clear = self._gap(points) > SETTINGS.clearance
        return points[clear.argmax(axis=0), np.arange(len(directions))][clear.any(axis=0)]

    def _scout_far(self, allowance: float) -> tuple[float, float]:
        """Send scouts until few rivals are left. Gives their share, and the allowance's rest."""
        size = self._limit_state.size
        normals = self._directions(SETTINGS.rivals)
        reach = np.zeros(SETTINGS.rivals)  # of the safe scouts, along each rival's normal
        # The likeliest further region is the other tail of the first.
        directions = -np.reshape([region.normal for region in self.regions], (-1, size))
        while True:
            fresh = self._directions(SETTINGS.scout_batch // 2)
            scouts = self._place(np.vstack([directions, fresh, -fresh]))
            directions = directions[:0]
            allowance -= SETTINGS.scout_batch
            if len(scouts):
                fails = self._fails(scouts)
                reach = np.maximum(reach, (normals @ scouts[~fails].T).max(axis=1, initial=0))
                self._suspects = np.vstack([self._suspects, scouts[fails]])
            self._follow(1)
            distance = self._rival_distance()
            is_open = self._gap(distance * normals) > 2 * SETTINGS.clearance
            missed = float(np.mean(is_open & (reach < distance)))
            if missed <= SETTINGS.missed_shares[0] or allowance < SETTINGS.scout_batch:
                return missed, allowance

    def _scout_near(self, count: int) -> None:
        """Look for bounded regions, which far scouts overshoot, by wide normal samples."""
        widest = max(1.0, SETTINGS.near_deviation * self._rival_distance())
        deviations = widest ** self._rng.random((count, 1))
        scouts = deviations * self._rng.standard_normal((count, self._limit_state.size))
        if len(scouts := scouts[self._gap(scouts) > SETTINGS.clearance]):
            self._suspects = np.vstack([self._suspects, scouts[self._fails(scouts)]])

    def _unmask(self, scouts: int) -> None:
        """Look for masked modes until none is new. Each round has half the last one's scouts."""
        known = 0
        while len(self.regions) > known:
            known = len(self.regions)
            gradients = self.side * np.array([region.point.gradient for region in self.regions])
            modes = KnownModes(self._limit_state, self.side, gradients, self._predict)
            failing = modes.unmask(scouts, SETTINGS.most_leads, self._rng)
            self._suspects, self._repeats = failing[self._gap(failing) > SETTINGS.clearance], 0
            self._follow(SETTINGS.most_repeats)
            scouts //= 2

    def _predict(self, u: Floats) -> Floats:
        """The value of side · g by the known regions, on the low side."""
        return np.min([np.linalg.norm(r.point.gradient) * r.gap(u) for r in self.regions], axis=0)
