"""Stresses of quadratic elements, raw and averaged at the nodes. All of it is collective.

A stress is (xx, yy, zz, √2 yz, √2 xz, √2 xy), at a modulus of 1.
"""

import numpy as np
from scipy import sparse

from rbtofe.common.arrays import Floats
from rbtofe.structures.fitted import Fitted, gauss_rule, jacobians, quadratic_functions

_NORMAL = np.array([1.0, 1, 1, 0, 0, 0])
_ROWS, _COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]


def deviators(stresses: Floats) -> Floats:
    """Scaled so that their length is the von Mises stress. Not collective."""
    return np.sqrt(1.5) * (stresses - (stresses @ _NORMAL / 3)[..., None] * _NORMAL)


def von_mises(stresses: Floats) -> Floats:
    """Over the last axis. Not collective."""
    squares = np.einsum("...i,...i", stresses, stresses) - stresses[..., :3].sum(axis=-1) ** 2 / 3
    return np.sqrt(1.5 * np.maximum(squares, 0))


def _hooke(dim: int, poisson: float, contraction: float) -> Floats:
    """The stress of each entry of the displacement's gradient, as rows."""
    slopes = np.zeros((dim * dim, 3, 3))
    slopes[:, :dim, :dim] = np.eye(dim * dim).reshape(-1, dim, dim)
    if dim == 2:
        slopes[:, 2, 2] = -contraction * (slopes[:, 0, 0] + slopes[:, 1, 1])
    strains = (slopes + slopes.mT)[:, _ROWS, _COLUMNS] * np.where(_NORMAL, 0.5, 0.5**0.5)
    swelling = poisson / (1 - 2 * poisson) * np.outer(strains @ _NORMAL, _NORMAL)
    return (strains + swelling) / (1 + poisson)


class Recovery:
    """Averaging at the nodes is more accurate than any one element, so their gap is the error.

    This is Zienkiewicz and Zhu's (1987) estimate.

    Args:
        mesh: The elements.
        poisson: The material's.
        contraction: In 2D, the strain across the plane over minus that of the area.
    """

    def __init__(self, mesh: Fitted, poisson: float, contraction: float) -> None:
        self.mesh, self._poisson, self._hooke = (
            mesh,
            poisson,
            _hooke(mesh.dim, poisson, contraction),
        )
        slopes = quadratic_functions(mesh.dim)[1]
        self._gradients = (
            np.linalg.inv(jacobians(mesh.coordinates[mesh.cell_nodes], slopes)) @ slopes
        )
        nodes = mesh.cell_nodes.ravel()
        weights = np.repeat(mesh.volumes ** (1 / mesh.dim), mesh.cell_nodes.shape[1])
        self._spread = sparse.csr_array(
            (weights, (nodes, np.arange(len(nodes)))), (len(mesh.coordinates), len(nodes))
        )
        self._sums = self._to_nodes(np.ones((*mesh.cell_nodes.shape, 1)))

    def _to_nodes(self, values: Floats) -> Floats:
        return self.mesh.accumulate(self._spread @ values.reshape(-1, values.shape[2]))

    def raw(self, moves: Floats, factors: Floats | float = 1.0) -> Floats:
        """From displacements (nodes, dim, k), each cell's own stresses: (cells, nodes, k, 6)."""
        mesh, (count, nodes), loads = self.mesh, self.mesh.cell_nodes.shape, moves.shape[2]
        gradients, stresses = (
            self._gradients.reshape(count, -1, nodes),
            np.empty((count, nodes, loads, 6)),
        )
        for load in range(loads):
            slopes = (gradients @ moves[:, :, load][mesh.cell_nodes]).reshape(count * nodes, -1)
            stresses[:, :, load] = (slopes @ self._hooke).reshape(count, nodes, 6)
        stresses *= np.reshape(factors, (-1, 1, 1, 1))
        return stresses

    def averaged(self, raw: Floats) -> Floats:
        """At the local nodes."""
        sums = self._to_nodes(raw.reshape(*raw.shape[:2], -1))
        return (sums / self._sums).reshape(-1, *raw.shape[2:])

    def error_energies(self, moves: Floats) -> Floats:
        """∫ e_i : C⁻¹ e_j in each cell, where e_i is the gap of load i: (cells, k, k)."""
        raw, (weights, values, _) = self.raw(moves), gauss_rule(self.mesh.dim, 4)
        gaps, count = self.averaged(raw)[self.mesh.cell_nodes] - raw, moves.shape[2]
        root = np.linalg.cholesky(values.T @ (weights[:, None] * values)).T
        softness = (1 + self._poisson) * np.eye(6) - self._poisson * np.outer(_NORMAL, _NORMAL)
        gaps = (root @ gaps.reshape(len(gaps), len(root), -1)).reshape(gaps.shape)
        gaps = (
            (gaps @ np.linalg.cholesky(softness))
            .transpose(0, 2, 1, 3)
            .reshape(len(gaps), count, -1)
        )
        return self.mesh.volumes[:, None, None] * (gaps @ gaps.mT)
