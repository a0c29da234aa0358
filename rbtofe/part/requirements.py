"""What a fitted part is to reach, and by how much it misses that. All of it is collective.

The aim of a limit is a utilization of 1 less an allowance for the mesh's error, so that the final
check can prove it. The aim of the volume lies just under its bound. Misses are relative.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rbtofe.part.fitted_part import FittedPart
from rbtofe.verification.verdict import Verdict

VOLUME = ""  # the name of the volume's bound among the limits', of which none is empty


@dataclass(frozen=True)
class AimSettings:
    """How far under its bound a part aims, as fractions of the bound.

    Attributes:
        window: The miss on either side that counts as on the aim. A narrower one saves a little
            material, and costs more solves of the part.
        min_error: The least mesh error that is allowed for, since that is only an estimate.
        usual_error: The mesh error that the optimizer allows for until it has seen a part.
        max_error: The most that is allowed for at first. More costs material, and is added only if
            the final check asks for it.
        max_extra: The most that the final check may add. A larger gap is no matter for an offset.
    """

    window: float = 0.005
    min_error: float = 0.003
    usual_error: float = 0.006
    max_error: float = 0.018
    max_extra: float = 0.15


AIM = AimSettings()


@dataclass(frozen=True)
class PartRequirements:
    """What a part is to reach, besides its limits.

    Attributes:
        lightest: Whether material is taken away while the limits allow.
        max_volume: The bound on its volume, if there is one.
        volume_is_charged: Whether the objective charges for volume, so that the part may stay under
            that bound.
        extra: For some limits, a further fraction of the bound that stays unused.
    """

    lightest: bool
    max_volume: float | None
    volume_is_charged: bool = False
    extra: Mapping[str, float] = field(default_factory=dict)

    def allowance(self, part: FittedPart, name: str) -> float:
        """The fraction of a limit's bound, or the system's, that the aim leaves unused."""
        error = part.errors[name].relative if name in part.errors else part.error
        error = float(np.clip(error, AIM.min_error, AIM.max_error))
        return error + AIM.window + self.extra.get(name, 0)

    def misses(self, part: FittedPart) -> dict[str, float]:
        """How far each limit is over its aim, and the volume under its aim if it has one."""
        misses = {
            name: utilization.ratio - 1 + self.allowance(part, name)
            for name, utilization in part.utilizations.items()
            if utilization.binding
        }
        if self.max_volume is not None and not self.lightest:
            room = 1 - AIM.window - part.volume / self.max_volume
            if room < 2 * AIM.window or not self.volume_is_charged:
                misses[VOLUME] = room
        return misses

    def shortfalls(self, part: FittedPart, verdicts: Mapping[str, Verdict]) -> dict[str, float]:
        """For each limit that is on its aim and yet not met, the `extra` that would meet it.

        That is the mesh error beyond the allowance, and the change of the margin that takes the
        verified probability to its target: ln(P_f / target) · d margin / d ln pf.
        """
        extra = {}
        for name, utilization in part.utilizations.items():
            verdict = verdicts[name]
            unmet = utilization.binding and verdict.word != "met"
            if unmet and self.misses(part)[name] < 2 * AIM.window:
                extra[name] = max(part.error_of(name) - AIM.max_error, 0)
                verified, target = verdict.verified, verdict.limit.target
                if utilization.width and verified and target and verified.pf > target:
                    excess = np.log(verified.pf / target)
                    extra[name] += 2 * AIM.window + excess * utilization.width / utilization.unit
        return {name: min(amount, AIM.max_extra) for name, amount in extra.items() if amount > 0}

    def governing_miss(self, part: FittedPart) -> float:
        """The miss that an offset has to remove: the volume's, or else the worst limit's.

        A part that need not be the lightest has none while its limits are under their aims.
        """
        misses = self.misses(part)
        if VOLUME in misses:
            return misses[VOLUME]
        return max(misses.values()) if self.lightest else max([*misses.values(), 0.0])
