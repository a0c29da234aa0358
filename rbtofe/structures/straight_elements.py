"""The stiffness of quadratic simplices with straight edges, in closed form. Not collective.

The gradients g_p of such a cell's reference coordinates are constant. So the block of the nodes a
and b is Σ_pq R_abpq T_pq, with the same R_abpq = mean(∂_p N_a ∂_q N_b) for all cells, and

    T_pq = V (λ g_p g_qᵀ + μ g_q g_pᵀ + μ (g_p · g_q) I).

That is far less work than the form's kernel has, which allows for curved cells.
"""

import numpy as np

from rbtofe.common.simd import aligned_zeros
from rbtofe.solvers.kernels.elements import ElementMatrices
from rbtofe.structures.fitted import FittedMesh, gauss_rule


def straight_elements(
    mesh: FittedMesh, lame: tuple[float, float], thickness: float
) -> ElementMatrices:
    """The matrices of a mesh that is not `curved`, for the constants λ and μ."""
    dim, cells = mesh.dim, np.ascontiguousarray(mesh.cell_nodes)
    weights, _, slopes = gauss_rule(dim, 2)
    first, second = np.triu_indices(cells.shape[1])
    reference = np.einsum("k,kpn,kqn->npq", weights, slopes[:, :, first], slopes[:, :, second])
    reference[first == second] /= 2
    corners = mesh.coordinates[cells[:, : dim + 1]]
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1]).mT
    scaled = gradients * (thickness * mesh.volumes)[:, None, None]
    outer = scaled[:, :, None, :, None] * gradients[:, None, :, None]
    # A block is stored by columns, so this takes the entry (k, l) of g_p g_qᵀ to (j, i) of T_pq.
    eye = np.eye(dim)
    hooke = lame[0] * np.einsum("ki,lj->klji", eye, eye) + lame[1] * (
        np.einsum("kj,li->klji", eye, eye) + np.einsum("kl,ij->klji", eye, eye)
    )
    terms = outer.reshape(-1, dim**2) @ hooke.reshape(dim**2, -1)
    halves = aligned_zeros((len(cells), len(first), dim, dim), np.float64)
    np.matmul(
        reference.reshape(len(first), -1),
        terms.reshape(len(cells), dim**2, dim**2),
        out=halves.reshape(len(cells), len(first), dim**2),
    )
    return ElementMatrices(halves, np.arange(len(cells), dtype=np.int32), cells)
