"""Numbers for the cells of a mesh that do not depend on how the ranks share it."""

from contextlib import suppress

import dolfinx
import numpy as np

from rbtofe.common.arrays import Indices

_STEPS = 2**30  # across the mesh; centres that differ by rounding alone fall on one step


def number_cells(mesh: dolfinx.mesh.Mesh) -> Indices:
    """The numbers, from 0, of the owned cells. Collective.

    They are the order of the input. A submesh has none, and is numbered by its cells' centres.
    """
    owned = slice(mesh.topology.index_map(mesh.topology.dim).size_local)
    with suppress(RuntimeError):
        return np.array(mesh.topology.original_cell_index[owned])
    parts = mesh.comm.gather(mesh.geometry.x[mesh.geometry.dofmaps[0][owned]].mean(axis=1))
    numbers = None
    if parts is not None:
        centres = np.concatenate(parts)
        steps = np.round(
            (centres - centres.min(axis=0)) * _STEPS / (np.ptp(centres, axis=0).max() or 1)
        )
        numbers = np.split(np.argsort(np.lexsort(steps.T)), np.cumsum([*map(len, parts)])[:-1])
    return np.asarray(mesh.comm.scatter(numbers))
