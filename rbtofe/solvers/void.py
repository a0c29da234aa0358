"""When a solve may leave deep void out of its products with K. All of it is collective.

Late in a run most cells are so soft that their forces are far under the tolerance. Without them K
is singular, but conjugate gradients converge as before if no load acts there. The caller judges the
result by the residual of the entire K, and goes on with that if need be.

The coarse operators keep all cells, so the void still moves along with the solid. But nothing
corrects its displacements, and the initial guess extrapolates their error, which would grow from
one solve to the next. So a solve without the void only ever follows one with it.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import Comm
from rbtofe.solvers.kernels.stiffness import StiffnessOperator


@dataclass(frozen=True)
class VoidSettings:
    """What counts as deep void, and as a failure to do without it. All are empirical.

    Attributes:
        depth: A cell is left out if its s_e is under this share of rtol times the largest s_e. The
            forces of such cells then add up to less than the tolerance.
        loosest: A looser rtol counts as this one, or cells whose gradient matters would be void.
        settling_steps: The fewest steps with the entire K that put the void's displacements right.
        patience: An attempt has stalled after this many times the steps of the last solve.
        spare_steps: It has also failed if the entire K needs more steps than these afterwards.
    """

    depth: float = 1e-3
    loosest: float = 1e-5
    settling_steps: int = 6
    patience: int = 2
    spare_steps: int = 3


SETTINGS = VoidSettings()


class DeepVoid:
    """Makes the attempts for one series of solves, each of which starts from those before.

    After each attempt that fails it waits twice as long. So a load on the void, such as its own
    weight, wastes a number of attempts that grows with the logarithm of the solves.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._last_steps = self._waiting = 0
        self._pause = 1

    def try_without(
        self,
        operator: StiffnessOperator,
        largest: float,
        rtol: float,
        iterate: Callable[[int], int],
    ) -> int | None:
        """Call `iterate` with a limit on its steps, while the operator leaves out the deep void.

        Args:
            operator: This rank's part of K, which is entire again afterwards.
            largest: This rank's largest s_e.
            rtol: The relative residual to reach.
            iterate: Returns its steps, or raises `SolverError` and changes nothing.

        Returns:
            The steps, or the limit if they failed. None if no attempt was made.
        """
        if self._waiting or self._last_steps < SETTINGS.settling_steps:
            return None
        largest = self._comm.allreduce(largest, MPI.MAX)
        least = SETTINGS.depth * min(rtol, SETTINGS.loosest) * largest
        limit = SETTINGS.patience * self._last_steps
        try:
            return iterate(limit) if self._comm.allreduce(operator.skip_below(least)) else None
        except SolverError:
            return limit
        finally:
            operator.skip_below(0.0)

    def record(self, attempted: bool, steps: int) -> None:
        """Note whether a solve began with an attempt, and its steps with the entire K."""
        self._last_steps, self._waiting = steps, max(self._waiting - 1, 0)
        if attempted and steps > SETTINGS.spare_steps:
            self._pause = self._waiting = 2 * self._pause
