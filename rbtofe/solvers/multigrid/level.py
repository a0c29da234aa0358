"""What a level of the multigrid offers to the one above it."""

from typing import Protocol

from rbtofe.common.arrays import Floats


class MultigridLevel(Protocol):
    """An approximate inverse of one level's operator A: a cycle from that level down."""

    def update(self) -> None:
        """Follow new values of A, on this level and all coarser ones."""

    def solve(self, forces: Floats, displacements: Floats) -> None:
        """Set the summed nodal vector `displacements` to about A⁻¹ times the partial `forces`.

        Both have the shape (k, local nodes, 4). `shared_nodes` defines partial and summed.
        """

    def destroy(self) -> None:
        """Free the communicators."""
