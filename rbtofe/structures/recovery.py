"""Stresses of quadratic elements, raw and averaged at the nodes. Collective unless stated.

A stress is in Mandel's notation, (xx, yy, zz, √2 yz, √2 xz, √2 xy), at a modulus of 1.
"""

from typing import cast

import numpy as np
from scipy import sparse

from rbtofe.common.arrays import Floats
from rbtofe.structures.analysis import Analysis
from rbtofe.structures.elastic import ElasticAnalysis
from rbtofe.structures.fitted import FittedMesh, gauss_rule, jacobians, quadratic_functions

# The identity tensor in that notation, and the tensor indices of each entry.
_IDENTITY = np.array([1.0, 1, 1, 0, 0, 0])
_ROWS, _COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
_CHUNK = 256  # cells whose stresses stay in the cache


def deviators(stresses: Floats) -> Floats:
    """√(3/2) times the deviatoric stress, whose norm is the von Mises stress. Not collective."""
    return np.sqrt(1.5) * (stresses - (stresses @ _IDENTITY / 3)[..., None] * _IDENTITY)


def von_mises(stresses: Floats) -> Floats:
    """The von Mises stress of each stress along the last axis. Not collective."""
    squares = np.einsum("...i,...i", stresses, stresses) - stresses[..., :3].sum(axis=-1) ** 2 / 3
    return np.sqrt(1.5 * np.maximum(squares, 0))


def _hooke(dim: int, poisson: float, contraction: float) -> Floats:
    """Hooke's law from the flattened displacement gradient to the stress, of shape (dim², 6)."""
    gradients = np.zeros((dim * dim, 3, 3))
    gradients[:, :dim, :dim] = np.eye(dim * dim).reshape(-1, dim, dim)
    if dim == 2:
        gradients[:, 2, 2] = -contraction * (gradients[:, 0, 0] + gradients[:, 1, 1])
    strains = (gradients + gradients.mT)[:, _ROWS, _COLUMNS] * np.where(_IDENTITY, 0.5, 0.5**0.5)
    volumetric = poisson / (1 - 2 * poisson) * np.outer(strains @ _IDENTITY, _IDENTITY)
    return (strains + volumetric) / (1 + poisson)


class NodalStressRecovery:
    """Stress recovery by nodal averaging, and the error estimate of Zienkiewicz and Zhu (1987).

    The recovered stress at a node is σ* = Σ h_e σ_e / Σ h_e over the elements that meet there,
    where σ_e is an element's own stress and h_e its size. Where the true stress is smooth, σ* is
    the more accurate, so σ* − σ_e estimates the error.

    Args:
        mesh: The quadratic elements.
        poisson: The material's Poisson's ratio.
        contraction: In 2D, −ε_zz / (ε_xx + ε_yy): 0 in plane strain, ν / (1 − ν) in plane stress.
    """

    def __init__(self, mesh: FittedMesh, poisson: float, contraction: float) -> None:
        self.mesh = mesh
        self._poisson, self._contraction = poisson, contraction
        self._hooke = _hooke(mesh.dim, poisson, contraction)
        slopes = quadratic_functions(mesh.dim)[1]
        self._gradients = (
            np.linalg.inv(jacobians(mesh.coordinates[mesh.cell_nodes], slopes)) @ slopes
        )
        nodes = mesh.cell_nodes.ravel()
        weights = np.repeat(mesh.volumes ** (1 / mesh.dim), mesh.cell_nodes.shape[1])
        self._weights = sparse.csr_array(
            (weights, (nodes, np.arange(len(nodes)))), (len(mesh.coordinates), len(nodes))
        )
        self._weight_sums = self._to_nodes(np.ones((*mesh.cell_nodes.shape, 1)))

    def of(self, analysis: Analysis) -> "NodalStressRecovery":
        """The recovery for a solution on this mesh, whose nodes may have been moved."""
        mesh = cast(ElasticAnalysis, analysis).structure.body.nodes
        if mesh is self.mesh:
            return self
        assert isinstance(mesh, FittedMesh)
        return NodalStressRecovery(mesh, self._poisson, self._contraction)

    def _to_nodes(self, values: Floats) -> Floats:
        return self.mesh.accumulate(self._weights @ values.reshape(-1, values.shape[2]))

    def raw(self, displacements: Floats, factors: Floats | float = 1.0) -> Floats:
        """Each element's own stresses σ_e, of shape (owned cells, nodes of a cell, k, 6).

        Not collective.

        Args:
            displacements: Ghosted, of shape (local nodes, dim, k).
            factors: A factor on the modulus of each owned cell, or one for all.
        """
        mesh = self.mesh
        count, nodes = self.mesh.cell_nodes.shape
        loads = displacements.shape[2]
        gradients = self._gradients.reshape(count, -1, nodes)
        stresses = np.empty((count, nodes, loads, 6))
        for load in range(loads):
            nodal = displacements[:, :, load][mesh.cell_nodes]
            derivatives = (gradients @ nodal).reshape(count * nodes, -1)
            stresses[:, :, load] = (derivatives @ self._hooke).reshape(count, nodes, 6)
        stresses *= np.reshape(factors, (-1, 1, 1, 1))
        return stresses

    def averaged(self, raw: Floats) -> Floats:
        """Average values at each owned cell's nodes. The result is ghosted: (local nodes, ...)."""
        sums = self._to_nodes(raw.reshape(*raw.shape[:2], -1))
        return (sums / self._weight_sums).reshape(-1, *raw.shape[2:])

    def error_energies(self, displacements: Floats) -> Floats:
        """∫ e_i : C⁻¹ e_j in each owned cell, of shape (cells, k, k).

        e_i = σ* − σ_e is the estimated error in the stress of load i, and C is Hooke's tensor.
        """
        raw = self.raw(displacements)
        weights, values, _ = gauss_rule(self.mesh.dim, 4)
        averaged, count = self.averaged(raw), displacements.shape[2]
        root = np.linalg.cholesky(values.T @ (weights[:, None] * values)).T
        trace = np.outer(_IDENTITY, _IDENTITY)
        inverse_hooke = (1 + self._poisson) * np.eye(6) - self._poisson * trace
        to_energy = np.kron(root.T, np.linalg.cholesky(inverse_hooke))
        energies = np.empty((len(raw), count, count))
        for start in range(0, len(raw), _CHUNK):
            cells = slice(start, start + _CHUNK)
            errors = (averaged[self.mesh.cell_nodes[cells]] - raw[cells]).transpose(0, 2, 1, 3)
            errors = (errors.reshape(-1, len(to_energy)) @ to_energy).reshape(
                len(errors), count, -1
            )
            energies[cells] = errors @ errors.mT
        return self.mesh.volumes[:, None, None] * energies
