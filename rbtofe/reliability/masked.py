"""The search for a failure mode that the known ones mask. Failure here is the rarer outcome.

The g of a series system is the least of its modes. A mode on a larger scale shows only close to its
own region, and scouts seldom land in a narrow one. But they need not. Where g is well below what
the known modes predict, another mode has taken over, and its slope leads to its region. Such a
point is called a lead. Leads are likeliest behind the origin, where the known modes are safest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.marginals import FARTHEST


@dataclass(frozen=True)
class MaskedSettings:
    """Where leads are looked for, and how they are followed. Lengths are in standard deviations.

    Attributes:
        depths: Of the probes behind the origin. The last unmasks a mode on some eight times the
            known one's scale, if it does not change along the way.
        offset: Of those probes from their axis, on which the faces of a corner can tie.
        deviations: The range of those of the scouts, which are for a mode that does change.
        scout_depth: The most by which their centres lie behind the origin.
        clearance: Of a lead from the known regions. Nearer, any error looks large beside g.
        lead_ratio: Of g to its prediction, below which a point is a lead.
        known_cosine: A slope this well aligned with that of a known mode belongs to it.
        overshoot: Of each step, so that it ends within the region.
        longest_step: A linearization says nothing about points farther away.
        most_steps: From a lead. A corner takes one for each face.
    """

    depths: tuple[float, ...] = (2.0, 4.0, 8.0, 16.0, 32.0)
    offset: float = 0.02
    deviations: tuple[float, float] = (0.9, 1.7)
    scout_depth: float = 2.0
    clearance: float = 1.0
    lead_ratio: float = 0.9
    known_cosine: float = 0.9
    overshoot: float = 0.1
    longest_step: float = 10.0
    most_steps: int = 8


SETTINGS = MaskedSettings()


@dataclass(frozen=True)
class KnownModes:
    """What the regions found so far say about g, and the search for what they do not explain.

    Attributes:
        limit_state: g.
        side: 1 if the rarer outcome is g ≤ 0, and −1 if it is g > 0.
        gradients: Of side · g in each region, of shape (regions, n). None of them is zero.
        predict: side · g at points u, if there were no other region.
    """

    limit_state: LimitState
    side: float
    gradients: Floats
    predict: Callable[[Floats], Floats]

    def unmask(self, scouts: int, most_leads: int, rng: np.random.Generator) -> Floats:
        """Failing points, from the best lead among the probes and the best among so many scouts."""
        size, behind = self.limit_state.size, self._behind()
        probes = np.outer(SETTINGS.depths, behind) + SETTINGS.offset * rng.standard_normal(size)
        u = rng.uniform(*SETTINGS.deviations, (scouts, 1)) * rng.standard_normal((scouts, size))
        u += rng.uniform(0, SETTINGS.scout_depth, (scouts, 1)) * behind
        leads = self._leads(probes)[:1] + self._leads(u)[:most_leads]
        ends = (self._descend(*lead) for lead in leads)
        return np.reshape(
            [self._advance(end, behind) for end in ends if end is not None], (-1, size)
        )

    def _behind(self) -> Floats:
        """The direction in which all known modes rise alike, as far as there is one; else zero."""
        direction = np.linalg.lstsq(self.gradients, np.ones(len(self.gradients)), rcond=1e-6)[0]
        return direction / (np.linalg.norm(direction) or 1)

    def _leads(self, u: Floats) -> list[tuple[Floats, float]]:
        """Those among the points u, with their side · g; the lowest for its prediction first."""
        predicted = self.predict(u)
        clear = predicted > SETTINGS.clearance * np.linalg.norm(self.gradients, axis=1).min()
        u, predicted = u[clear], predicted[clear]
        if not len(u):
            return []
        values = self.side * self.limit_state.probe(u)
        ratios = values / predicted
        return [(u[k], values[k]) for k in np.argsort(ratios) if ratios[k] < SETTINGS.lead_ratio]

    def _descend(self, u: Floats, value: float) -> Floats | None:
        """Newton's steps from a lead to a failing point; None if they are on a known mode's slope.

        A search for a design point would also move towards the origin, back under the mask.
        """
        known = self.gradients / np.linalg.norm(self.gradients, axis=1, keepdims=True)
        for _ in range(SETTINGS.most_steps):
            if not value > 0 or np.linalg.norm(u) > FARTHEST:
                break
            gradient = self.side * self.limit_state.gradient(u, self.side * value)
            slope = float(np.linalg.norm(gradient))
            if not 0 < slope < np.inf or (known @ gradient).max() > SETTINGS.known_cosine * slope:
                break
            u = (
                u
                - min(value / slope + SETTINGS.overshoot, SETTINGS.longest_step) * gradient / slope
            )
            value = self.side * float(self.limit_state.probe(u[None])[0])
        return u if value <= 0 else None

    def _advance(self, u: Floats, behind: Floats) -> Floats:
        """A failing point without as much of its depth behind the origin as it can lose."""
        trials = u - np.outer([1, 0.75, 0.5], max(float(u @ behind), 0) * behind)
        return np.vstack([trials[self.side * self.limit_state.probe(trials) <= 0], u])[0]
