"""The interface of a design map, and the map that holds solid and void regions."""

from typing import Protocol

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.design.projection import Heaviside


class DesignMap(Protocol):
    """A map between arrays on the owned cells. All calls are collective."""

    def forward(self, values: Floats) -> Floats:
        """The mapped values."""

    def adjoint(self, gradient: Floats) -> Floats:
        """Turn a gradient in the outputs of the last `forward` into one in its inputs."""

    def destroy(self) -> None:
        """Free any PETSc objects."""


class Chain:
    """The `DesignMap` that applies others in turn; of none, it changes nothing."""

    def __init__(self, *maps: DesignMap) -> None:
        self.maps = maps

    def forward(self, values: Floats) -> Floats:
        """See `DesignMap`."""
        for each in self.maps:
            values = each.forward(values)
        return values

    def adjoint(self, gradient: Floats) -> Floats:
        """See `DesignMap`."""
        for each in reversed(self.maps):
            gradient = each.adjoint(gradient)
        return gradient

    def destroy(self) -> None:
        """See `DesignMap`."""
        for each in self.maps:
            each.destroy()


class PassiveRegions:
    """Design variables on the free cells, filtered together with the solid and void ones.

    Solid and void cells keep density 1 and 0 after the filter and any projection.
    """

    def __init__(
        self, smoothing: Chain, solid: Mask, void: Mask, projection: Heaviside | None = None
    ) -> None:
        self._smoothing = Chain(*smoothing.maps, *filter(None, [projection]))
        self._solid, self.projection = solid, projection
        self.free = ~(solid | void)

    def fill(self, values: Floats | float) -> Floats:
        """A density with `values` on the free cells, unfiltered. Not collective."""
        density = self._solid.astype(float)
        density[self.free] = values
        return density

    def forward(self, values: Floats) -> Floats:
        """The physical density."""
        return self.fill(self._smoothing.forward(self.fill(values))[self.free])

    def adjoint(self, gradient: Floats) -> Floats:
        """A gradient in the design variables from one in the density."""
        return self._smoothing.adjoint(np.where(self.free, gradient, 0))[self.free]

    def destroy(self) -> None:
        """Free the filter."""
        self._smoothing.destroy()
