"""The random variables of a problem file, and the keys that refer to them."""

from typing import Any, cast

import numpy as np
import scipy

from rbtofe.common.errors import InputError, naming, suggest
from rbtofe.common.parallel import Comm, warn
from rbtofe.geometry.nodes import Cells
from rbtofe.problem.random_tables import RandomTable
from rbtofe.problem.schema import ERROR_KEY, Settings
from rbtofe.reliability.expansion import Covariance
from rbtofe.reliability.marginals import create_distribution
from rbtofe.reliability.nataf import RandomVector
from rbtofe.responses.response import Quantity
from rbtofe.uncertainty.random_field import RandomField
from rbtofe.uncertainty.surrogate import count_directions

_DEFAULT_SMOOTHNESS = 1.5  # of a Matérn covariance; its samples are once differentiable
_DEFAULT_VARIANCE = 0.95  # the share of its variance that a field keeps; more costs more terms
# A stress follows the error at one place, where lost variance does not average out. A smooth field
# keeps nearly all of it in few more terms.
_SMOOTH_ERROR_VARIANCE = 0.995
_LEAST_VARIANCE = 0.799  # a field that keeps under 80% gets a warning; one that keeps 80% does not
_NEGLIGIBLE_PROBABILITY = 1e-30  # of a negative modulus; far below any target in use


class Variables:
    """Checks every reference to a variable, and leaves out those that nothing uses.

    Args:
        spec: The problem.
        expanded: Its random field on other cells of the domain, whose modes are then reused.

    Attributes:
        vector: The joint distribution of the variables in use.
        unused: The keys of the other variables.
        modulus: Young's modulus, as a number or a variable; the mean of a random field.
        mass_density: The material's mass per volume, if the problem states it.
        error: The manufacturing error, if there is one; the mean of a random field.
    """

    def __init__(self, spec: Settings, expanded: RandomField | None = None) -> None:
        self._expanded = expanded
        self._distributions = {
            name: _distribution_of("random", name, t) for name, t in spec.random.items()
        }
        self._fields = {
            name: (_distribution_of("field", name, t), t) for name, t in spec.field.items()
        }
        if twice := spec.random.keys() & spec.field.keys():
            raise InputError(
                f"field.{min(twice)}: a random variable has this name too. Rename one."
            )
        self._modulus_key = next(iter(spec.references()))
        references = spec.references()
        self._field_keys = [key for key in (self._modulus_key, ERROR_KEY) if key in references]
        self._field_key = next((k for k in self._field_keys if references[k] in spec.field), None)
        self._field = None if self._field_key is None else str(references[self._field_key])
        used = set()
        for key, value in references.items():
            if isinstance(value, str) and key != self._field_key:
                with naming(key):
                    used.add(self._require_known(value))
        names = list(self._distributions)
        correlation = self._correlation(spec, names)
        kept = [index for index, name in enumerate(names) if name in used]
        with naming("correlation"):
            RandomVector(self._distributions, correlation)
            self.vector = RandomVector(
                {names[index]: self._distributions[names[index]] for index in kept},
                correlation[np.ix_(kept, kept)],
            )
        self.unused = [f"random.{name}" for name in names if name not in used]
        self.unused += [f"field.{name}" for name in spec.field if name != self._field]
        if self._field_key is not None and self._field is not None:
            references[self._field_key] = float(self._fields[self._field][0].mean())
        keys = (self._modulus_key, "material.density", ERROR_KEY)
        young, density, error = (cast(float | str | None, references.get(key)) for key in keys)
        assert young is not None
        self.modulus = self.positive(self._modulus_key, young)
        has_error = error or self._field_key == ERROR_KEY
        self.error = self.quantity(error or 0.0) if has_error else None
        self.mass_density = None if density is None else self.positive("material.density", density)

    def _require_known(self, name: str) -> str:
        if name in self._fields:
            keys = " or ".join(self._field_keys)
            raise InputError(f"{name!r} is a field, and only {keys} can be one.")
        if name not in self._distributions:
            raise InputError(
                f"there is no random variable {name!r}. "
                f"{suggest(name, self._distributions | self._fields)} A number goes without quotes."
            )
        return name

    def _correlation(self, spec: Settings, names: list[str]) -> np.ndarray:
        matrix = np.eye(len(names))
        seen = set()
        for index, table in enumerate(spec.correlation):
            with naming(f"correlation[{index}].between"):
                first, second = sorted(
                    names.index(self._require_known(name)) for name in table.between
                )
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

    def positive(self, key: str, value: float | str) -> Quantity:
        """The `quantity` of a key, refused unless its mean is positive."""
        quantity = self.quantity(value)
        if quantity.mean <= 0:
            raise InputError(f"{key}: must be positive, not {quantity.mean:g}.")
        return quantity

    def expand_field(self, cells: Cells, loads: int) -> RandomField | None:
        """The random field of the modulus or the error on some cells, if there is one. Collective.

        The field's leading coordinates join `vector` as independent standard normal variables. How
        many there are for a modulus depends on `loads`, the size of the load basis.
        """
        if self._field is None:
            return None
        distribution, table = self._fields[self._field]
        key = f"field.{self._field}"
        if len(table.length) not in (1, cells.dim):
            raise InputError(f"{key}.length: give one number, or one for each of {cells.dim} axes.")
        lengths = table.length * (cells.dim // len(table.length))
        covariance = Covariance(table.covariance, lengths, table.smoothness or _DEFAULT_SMOOTHNESS)
        with naming(key):
            if self._expanded:
                field = self._expanded.at(cells.midpoints)
            else:
                is_smooth_error = self._field_key == ERROR_KEY and table.covariance == "gaussian"
                default = _SMOOTH_ERROR_VARIANCE if is_smooth_error else _DEFAULT_VARIANCE
                variance = table.variance or default
                field = RandomField(
                    self._field, cells, distribution, covariance, table.terms, variance
                )
        if (kept := field.eigenvalues.sum()) < _LEAST_VARIANCE:
            warn(
                cells.comm,
                f"{key}: {len(field.eigenvalues)} terms keep only {kept:.2%} of its variance. The "
                "probabilities are those of that smoother field, and are likely too low.",
            )
        leading = 1 if self._field_key == ERROR_KEY else count_directions(field, loads)
        known = self.vector
        marginals = dict(zip(known.names, known.distributions, strict=True))
        marginals |= {f"{key}[{index}]": scipy.stats.norm() for index in range(leading)}
        correlation = np.eye(len(marginals))
        correlation[: len(known), : len(known)] = known.correlation
        self.vector = RandomVector(marginals, correlation)
        return field

    def warn(self, comm: Comm) -> None:
        """Point out variables that are unused, and a modulus that can be negative."""
        for key in self.unused:
            warn(comm, f"{key}: nothing uses this variable, so it has no effect.")
        field = self._field if self._field_key == self._modulus_key else None
        if field or self.modulus.index is not None:
            name = field or self.vector.names[self.modulus.index or 0]
            distribution = self._fields[name][0] if field else self._distributions[name]
            if (probability := distribution.cdf(0)) > _NEGLIGIBLE_PROBABILITY:
                warn(
                    comm,
                    f"{self._modulus_key}: {name} is negative with probability {probability:.2g}. "
                    "That counts as no stiffness, so no design fails less often. "
                    "A lognormal modulus avoids this.",
                )


def _distribution_of(kind: str, name: str, table: RandomTable) -> Any:
    """The SciPy distribution of the table [kind.name]."""
    if not isinstance(table, RandomTable):  # a SciPy distribution, from a script
        return table
    std = table.cov * abs(table.mean) if table.cov and table.mean else table.std
    with naming(f"{kind}.{name}"):
        return create_distribution(table.distribution, table.mean, std, table.lower, table.upper)
