"""The random variables of a problem file, and the keys that refer to them."""

from typing import Any

import numpy as np

from rbtofe.common.errors import InputError, naming, suggest
from rbtofe.common.parallel import Comm, warn
from rbtofe.mechanics.responses import Quantity
from rbtofe.problem.schema import ProblemFile
from rbtofe.reliability.marginals import create_distribution
from rbtofe.reliability.nataf import RandomVector


class Variables:
    """Checks every reference to a variable, and leaves out those that nothing uses.

    Attributes:
        vector: The variables in use.
        unused: The names of the others.
    """

    def __init__(self, spec: ProblemFile) -> None:
        self._distributions: dict[str, Any] = {}
        for name, table in spec.random.items():
            std = table.cov * abs(table.mean) if table.cov and table.mean else table.std
            with naming(f"random.{name}"):
                self._distributions[name] = create_distribution(
                    table.distribution, table.mean, std, table.lower, table.upper
                )
        used = set()
        for key, value in _references(spec).items():
            if isinstance(value, str):
                with naming(key):
                    used.add(self._known(value))
        names = list(self._distributions)
        correlation = self._correlation(spec, names)
        kept = [index for index, name in enumerate(names) if name in used]
        with naming("correlation"):
            RandomVector(self._distributions, correlation)
            self.vector = RandomVector(
                {names[index]: self._distributions[names[index]] for index in kept},
                correlation[np.ix_(kept, kept)],
            )
        self.unused = [name for name in names if name not in used]
        self.modulus = self.quantity(spec.material.young)
        if self.modulus.mean <= 0:
            raise InputError(f"material.young: must be positive, not {self.modulus.mean:g}.")

    def _known(self, name: str) -> str:
        if name not in self._distributions:
            raise InputError(
                f"there is no random variable {name!r}. {suggest(name, self._distributions)} "
                "A number goes without quotes."
            )
        return name

    def _correlation(self, spec: ProblemFile, names: list[str]) -> np.ndarray:
        matrix, seen = np.eye(len(names)), set()
        for index, table in enumerate(spec.correlation):
            with naming(f"correlation[{index}].between"):
                first, second = sorted(names.index(self._known(name)) for name in table.between)
                if first == second or (first, second) in seen:
                    raise InputError("name two different variables, and each pair only once.")
            seen.add((first, second))
            matrix[first, second] = matrix[second, first] = table.value
        return matrix

    def quantity(self, value: float | str) -> Quantity:
        """A number, or the variable of that name."""
        if not isinstance(value, str):
            return Quantity(value)
        index = self.vector.names.index(value)
        return Quantity(float(self.vector.mean[index]), index)

    def warn(self, comm: Comm) -> None:
        """Point out variables that are unused, and a modulus that can be negative."""
        for name in self.unused:
            warn(comm, f"random.{name}: nothing uses this variable, so it has no effect.")
        if self.modulus.index is not None:
            name = self.vector.names[self.modulus.index]
            if (chance := self._distributions[name].cdf(0)) > 1e-30:
                warn(
                    comm,
                    f"material.young: {name} is negative with probability {chance:.2g}. That "
                    "counts as no stiffness, so no design fails less often. "
                    "A lognormal modulus avoids this.",
                )


def _references(spec: ProblemFile) -> dict[str, object]:
    references: dict[str, object] = {"material.young": spec.material.young}
    for index, load in enumerate(spec.load):
        references |= {f"load[{index}].scale": load.scale, f"load[{index}].angle": load.angle}
    for name, limit in spec.limit.items():
        references |= {f"limit.{name}.max": limit.max, f"limit.{name}.min": limit.min}
    return references
