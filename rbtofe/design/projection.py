"""The smoothed Heaviside step, which drives filtered values to 0 and 1."""

import numpy as np

from rbtofe.common.arrays import Floats

SHARPNESSES = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
# The share of the plain value that is kept, so that a low threshold can still thicken a member.
_TRACE = 1e-6


class Heaviside:
    """The `DesignMap` ½ + tanh(β (x − ½)) / (2 tanh(β / 2)). Nothing here is collective.

    Attributes:
        stage: The index of β in `SHARPNESSES`.
    """

    def __init__(self) -> None:
        self.stage, self._slopes = 0, np.empty(0)

    def forward(self, values: Floats) -> Floats:
        """See `DesignMap`."""
        sharpness = SHARPNESSES[self.stage]
        steps, span = np.tanh(sharpness * (values - 0.5)), 2 * np.tanh(sharpness / 2)
        self._slopes = (1 - _TRACE) * sharpness * (1 - steps**2) / span + _TRACE
        return np.clip((1 - _TRACE) * (0.5 + steps / span) + _TRACE * values, 0, 1)

    def adjoint(self, gradient: Floats) -> Floats:
        """See `DesignMap`."""
        return self._slopes * gradient

    def destroy(self) -> None:
        """There is nothing to free."""
