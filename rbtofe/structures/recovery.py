"""Stresses of quadratic elements, raw and averaged at the nodes. All of it is collective.

A stress is (xx, yy, zz, √2 yz, √2 xz, √2 xy), at a modulus of 1.
"""

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.structures.fitted import Fitted, gauss_rule, jacobians, quadratic_functions

_NORMAL = np.array([1.0, 1, 1, 0, 0, 0])
_ROWS, _COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]


def deviators(stresses: Floats) -> Floats:
    """Scaled so that their length is the von Mises stress. Not collective."""
    return np.sqrt(1.5) * (stresses - (stresses @ _NORMAL / 3)[..., None] * _NORMAL)


def von_mises(stresses: Floats) -> Floats:
    """Over the last axis. Not collective."""
    return np.linalg.norm(deviators(stresses), axis=-1)


class Recovery:
    """Averaging at the nodes is more accurate than any one element, so their gap is the error.

    This is Zienkiewicz and Zhu's (1987) estimate.

    Args:
        mesh: The elements.
        poisson: The material's.
        contraction: In 2D, the strain across the plane over minus that of the area.
    """

    def __init__(self, mesh: Fitted, poisson: float, contraction: float) -> None:
        self.mesh, self._poisson, self._contraction = mesh, poisson, contraction
        slopes = quadratic_functions(mesh.dim)[1]
        self._gradients = (
            np.linalg.inv(jacobians(mesh.coordinates[mesh.cell_nodes], slopes)) @ slopes
        )
        self._weights = np.broadcast_to(
            mesh.volumes[:, None] ** (1 / mesh.dim), mesh.cell_nodes.shape
        )
        self._sums = self._to_nodes(np.ones((*mesh.cell_nodes.shape, 1)))

    def _to_nodes(self, values: Floats) -> Floats:
        mesh, flat = self.mesh, (self._weights[..., None] * values).reshape(-1, values.shape[2])
        sums = [
            np.bincount(mesh.cell_nodes.ravel(), each, len(mesh.coordinates)) for each in flat.T
        ]
        return mesh.accumulate(np.column_stack(sums))

    def raw(self, moves: Floats, factors: Floats | float = 1.0) -> Floats:
        """From displacements (nodes, dim, k), each cell's own stresses: (cells, nodes, k, 6)."""
        mesh, poisson, dim = self.mesh, self._poisson, self.mesh.dim
        stresses = np.empty((*mesh.cell_nodes.shape, moves.shape[2], 6))
        slopes = np.zeros((*mesh.cell_nodes.shape, 3, 3))
        for load in range(moves.shape[2]):
            slopes[..., :dim, :dim] = self._gradients @ moves[mesh.cell_nodes, :, load][:, None]
            if dim == 2:
                slopes[..., 2, 2] = -self._contraction * (slopes[..., 0, 0] + slopes[..., 1, 1])
            strains = slopes[..., _ROWS, _COLUMNS] + slopes[..., _COLUMNS, _ROWS]
            strains *= np.where(_NORMAL, 0.5, 0.5**0.5)
            swelling = poisson / (1 - 2 * poisson) * (strains @ _NORMAL)
            stresses[:, :, load] = strains + swelling[..., None] * _NORMAL
        return np.reshape(factors, (-1, 1, 1, 1)) / (1 + poisson) * stresses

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
