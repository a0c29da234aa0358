"""The largest relaxed von Mises stress, √ρ σ_vm, at the centres of the density cells.

A cell's squared stress is bᵀ M b in the load b. Few cells can ever be the largest, so their M are
replicated, and the true largest value costs no solve. It has kinks, so the design gradient is
that of a p-norm over all cells, scaled to the true value.
"""

from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.parallel import Comm, total
from rbtofe.geometry.centres import Centres
from rbtofe.mechanics.loads import Loading
from rbtofe.mechanics.structure import State

POWER = 16
_SPLITS = 4  # the points of a gradient are merged into 2 to this power of clusters
_ENTRIES = 2**19
_REPRESENTATIVES = 5


class StressReader(Protocol):
    """Reads the stress of a solved design."""

    @property
    def used(self) -> Indices:
        """The vectors of the basis that are loads."""

    def read(self, state: State) -> Floats:
        """The M of the places that can have the largest stress; replicated. Collective."""


@dataclass(frozen=True)
class Gauge:
    """The `StressReader` at the centres of some cells.

    Attributes:
        comm: The ranks.
        centres: Of all owned density cells.
        cells: Those that count.
        poisson: The material's.
        contraction: In 2D, the strain across the plane over minus that of the area.
        typical: Loads b that cover the likely ones and their tails, as rows.
        ratios: For each owned cell, the fitted part's stress there over its own; it may change.
    """

    comm: Comm
    centres: Centres
    cells: Indices
    poisson: float
    contraction: float
    typical: Floats
    ratios: Floats

    @property
    def used(self) -> Indices:
        """See `StressReader`."""
        return np.flatnonzero(self.typical.any(axis=0))

    def deviators(self, state: State) -> Floats:
        """Of shape (cells, k, 9), scaled so that their squared length is σ_vm² of the solid."""
        moves, dim = state.displacements[:, :, self.used], self.centres.coordinates.shape[1]
        corners = moves[self.centres.nodes[self.cells]].transpose(0, 3, 1, 2)
        strains = np.zeros((len(self.cells), moves.shape[2], 3, 3))
        strains[..., :dim, :dim] = self.centres.gradients[self.cells, None] @ corners
        if dim == 2:
            strains[..., 2, 2] = -self.contraction * np.einsum("ckii->ck", strains)
        strains = (strains + strains.mT) / 2 - np.einsum("ckii,ab->ckab", strains, np.eye(3) / 3)
        return self._moduli(state)[:, None, None] * strains.reshape(*strains.shape[:2], 9)

    def _moduli(self, state: State) -> Floats:
        factors = (state.factors * self.ratios)[self.cells]
        return np.sqrt(1.5) / (1 + self.poisson) * factors

    def forces(self, state: State, tensors: Floats) -> Floats:
        """The transpose of `deviators`: this rank's nodal parts, for symmetric deviators."""
        dim = self.centres.coordinates.shape[1]
        tensors = (self._moduli(state)[:, None, None] * tensors).reshape(*tensors.shape[:2], 3, 3)
        plane = tensors[..., :dim, :dim] - (dim == 2) * self.contraction * tensors[
            ..., 2:, 2:
        ] * np.eye(dim)
        parts = (self.centres.gradients[self.cells, None].mT @ plane).transpose(0, 2, 3, 1)
        own, forces = (
            np.zeros((*state.displacements.shape[:2], len(self.used))),
            np.zeros(state.displacements.shape),
        )
        np.add.at(own, self.centres.nodes[self.cells], parts)
        forces[:, :, self.used] = own
        return forces

    def read(self, state: State) -> Floats:
        """See `StressReader`."""
        deviators = self.deviators(state)
        squares = state.density[self.cells, None, None] * (deviators @ deviators.mT)
        return envelope(self.comm, squares, self.typical[:, self.used], state.exact)


def envelope(comm: Comm, squares: Floats, loads: Floats, exact: bool) -> Floats:
    """Those of all ranks' M that can be the largest; replicated. Collective.

    They are the winners under the typical `loads`. If `exact`, they also include every M that no
    winner is known to exceed under all loads.
    """
    winners = _winners(np.concatenate(comm.allgather(_winners(squares, loads))), loads)
    if not exact:
        return winners
    sizes = np.sqrt(np.einsum("cii->ci", winners).max(axis=0)) + 1e-300
    for bound in (winners.mean(axis=0), *winners):
        spare = np.linalg.eigvalsh((bound - squares) / np.outer(sizes, sizes))[:, 0]
        squares = squares[spare < -1e-12]
    return np.concatenate([winners, *comm.allgather(squares)])


def representative_loads(loads: Floats, weights: Floats) -> Floats:
    """A few of some weighted loads that cover them all, the likeliest first."""
    likely = loads[np.abs(weights) > 0.01 * np.abs(weights).max()]
    chosen = [loads[np.abs(weights).argmax()]]
    for _ in range(_REPRESENTATIVES - 1):
        gaps = np.min([np.linalg.norm(likely - each, axis=1) for each in chosen], axis=0)
        if gaps.max() < 0.2 * np.linalg.norm(chosen[0]):
            break
        chosen.append(likely[gaps.argmax()])
    return np.array(chosen)


def _products(loads: Floats) -> Floats:
    return (loads[:, :, None] * loads[:, None]).reshape(len(loads), -1)


def _winners(squares: Floats, loads: Floats) -> Floats:
    if not len(squares):
        return squares
    flat, step = squares.reshape(len(squares), -1).T, 1 + _ENTRIES // len(squares)
    best = [
        (_products(loads[at : at + step]) @ flat).argmax(axis=1)
        for at in range(0, len(loads), step)
    ]
    return squares[np.unique(np.concatenate(best))]


@dataclass(frozen=True)
class Stress:
    """A `Response`: what the structure's gauge of that `number` reads in one load case."""

    gauge: StressReader
    number: int
    loading: Loading
    monotone = False

    def value(self, state: State, x: Floats) -> Floats:
        """See `Response`."""
        loads, squares = self.loading.value(x)[:, self.gauge.used], state.readings[self.number]
        flat, step = squares.reshape(len(squares), -1), 1 + _ENTRIES // len(squares)
        parts = [
            (flat @ _products(loads[at : at + step]).T).max(axis=0) for at in range(0, len(x), step)
        ]
        return np.sqrt(np.maximum(np.concatenate(parts), 0))

    def derivatives(self, state: State, x: Floats) -> tuple[Floats, Floats]:
        """See `Response`."""
        used, squares = self.gauge.used, state.readings[self.number]
        load, (jacobian, bend) = self.loading.value(x[None])[0, used], self.loading.derivatives(x)
        square = squares[np.argmax(squares @ load @ load)]
        stress = np.sqrt(max(load @ square @ load, 0)) or np.inf
        slope, jacobian = square @ load / stress, jacobian[used]
        hessian = jacobian.T @ (square - np.outer(slope, slope)) @ jacobian / stress
        return slope @ jacobian, hessian + np.tensordot(slope, bend[used], 1)

    def design_gradient(
        self, state: State, points: Floats, weights: Floats, shifts: Floats | None = None
    ) -> Floats:
        """Σ w σ d ln(p-norm) / dρ, at one adjoint solve for each load vector. Collective."""
        gauge, stresses = self.gauge, self.value(state, points)
        assert isinstance(gauge, Gauge)  # a fitted part has no densities to follow
        units = self.loading.value(points)[:, gauge.used] / np.maximum(stresses, 1e-300)[:, None]
        sizes = np.sqrt(np.einsum("cii->ci", state.readings[self.number]).max(axis=0))
        merged = _merge(_products(units), weights * stresses, _products(sizes[None])[0], _SPLITS)
        products, amounts = gauge.comm.bcast(tuple(map(np.array, zip(*merged, strict=True))))
        deviators, density = gauge.deviators(state), state.density[gauge.cells]
        squares = (deviators @ deviators.mT).reshape(len(density), products.shape[1])
        relaxed = np.maximum(density[:, None] * (squares @ products.T), 0)
        peaks = total(gauge.comm, relaxed.max(axis=0, initial=1e-300), MPI.MAX)
        powers = (relaxed / peaks) ** (POWER // 2 - 1)
        sums = np.maximum(total(gauge.comm, np.sum(powers * relaxed, axis=0)), 1e-300)
        pulls = (powers * amounts / (2 * sums)) @ products
        tensors = pulls.reshape(len(density), len(sizes), len(sizes)) @ deviators
        gradient = state.adjoint(gauge.forces(state, 2 * density[:, None, None] * tensors))
        gradient[gauge.cells] += np.sum(pulls * squares, axis=1)
        return gradient


def _merge(
    rows: Floats, weights: Floats, scales: Floats, splits: int
) -> list[tuple[Floats, float]]:
    """Weighted means of clusters of rows, cut in turn across their longest axis."""
    shares = (np.abs(weights) + 1e-300) / np.sum(np.abs(weights) + 1e-300)
    offsets = (rows - shares @ rows) * scales
    if splits and np.abs(offsets).max() > 1e-9:
        beyond = offsets @ np.linalg.eigh(offsets.T @ (shares[:, None] * offsets))[1][:, -1] > 0
        if beyond.any() and not beyond.all():
            sides = (beyond, ~beyond)
            return [each for s in sides for each in _merge(rows[s], weights[s], scales, splits - 1)]
    return [(shares @ rows, float(weights.sum()))]
