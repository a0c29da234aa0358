"""The mesh's own level of the multigrid: the product with K, and the top of the cycle.

K is applied in double precision and the cycle in single, which changes the iterations that CG takes
but not what it converges to.
"""

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.simd import aligned_zeros, kernel, load, store, zeros
from rbtofe.solvers.kernels.bricks import BrickOperator
from rbtofe.solvers.kernels.lanes import Lanes
from rbtofe.solvers.kernels.lattice import fills_grid
from rbtofe.solvers.kernels.springs import OperatorWithSprings
from rbtofe.solvers.kernels.stiffness import StiffnessOperator
from rbtofe.solvers.kernels.transfer import Transfer
from rbtofe.solvers.kernels.unstructured import UnstructuredOperator
from rbtofe.solvers.multigrid.cycle import MeshSize, create_level
from rbtofe.solvers.multigrid.grids import background_grids, first_spacing
from rbtofe.solvers.multigrid.quadratic import corner_grid, create_corner_level
from rbtofe.solvers.multigrid.shared_nodes import SharedNodes
from rbtofe.solvers.multigrid.smoothers import inverse_row_sums
from rbtofe.solvers.system import LinearSystem

# ω. D⁻¹K has no eigenvalue over 1, so any weight under 2 keeps the cycle definite.
_JACOBI_WEIGHT = 1.9


class FinestLevel:
    """K and its preconditioner. All calls are collective.

    Attributes:
        operator: This rank's part of K.
        lanes: The layout of the nodal vectors.
        owned: The number of owned nodes, which come first.
    """

    def __init__(self, system: LinearSystem) -> None:
        comm, node_map, coordinates = system.comm, system.node_map, system.coordinates
        elements = system.elements
        fixed = system.fixed
        self.lanes = Lanes(elements.block)
        self.owned: int = node_map.size_local
        self._count = len(system.fixed)
        self._fixed = np.flatnonzero(self.lanes.of_unknowns(fixed))
        self._shared = SharedNodes(
            comm, node_map.local_to_global(np.arange(len(fixed), dtype="i4"))
        )
        if system.quadratic:
            grid = corner_grid(system)
        else:
            spacing = first_spacing(comm, coordinates, elements.cell_nodes)
            active = ~np.logical_and.reduce([*fixed.T])
            grid = next(background_grids(comm, coordinates, active, spacing))
        self._transfer = Transfer(grid.interpolation)
        self._coarse_count = len(grid.keys)
        without_springs = (
            BrickOperator(elements, fixed, grid)
            if fills_grid(elements, grid)
            else UnstructuredOperator(elements, fixed, self._transfer)
        )
        self.operator: StiffnessOperator = without_springs
        if system.springs is not None and len(system.springs.cell_nodes):
            self.operator = OperatorWithSprings(
                without_springs, system.springs, fixed, self._transfer
            )
        mesh, coarse = MeshSize(node_map.size_global, comm.size), without_springs.coarse
        self._coarser = (
            create_corner_level(system, grid, coarse)
            if system.quadratic
            else create_level(mesh, comm, grid, coarse, self.operator.coarsen_twice)
        )
        self._work: dict[str, Floats] = {}

    def assemble(self, scales: Floats) -> None:
        """Set the scales s_e of the owned cells, in the first coarse operator too."""
        self.operator.update(scales)

    def prepare(self) -> None:
        """Bring the smoothers and the coarser operators up to date."""
        sums = self.operator.row_sums()
        self._shared.add(sums)
        self._inverse_diagonal = inverse_row_sums(sums)
        self._inverse_diagonal *= _JACOBI_WEIGHT
        self._zero_fixed(self._inverse_diagonal)
        self._coarser.update()

    def _zero_fixed(self, vector: Floats) -> None:
        vector.reshape(len(vector), 4 * self._count)[:, self._fixed] = 0

    def vector(self, name: str, groups: int, dtype: type = np.float64) -> Floats:
        """The nodal work vector of that name, with whatever it held. Not collective."""
        if len(self._work.get(name, ())) < groups:
            self._work[name] = aligned_zeros((groups, self._count, 4), dtype)
        return self._work[name][:groups]

    def spread(self, rows: Floats, name: str | None = None) -> Floats:
        """Rows of the owned unknowns as a summed vector, which is zero where it is fixed.

        It is the work vector of that name, or a new array.
        """
        groups = self.lanes.groups(len(rows))
        vector = (
            self.vector(name, groups) if name else aligned_zeros((groups, self._count, 4), "f8")
        )
        self.lanes.spread(rows, vector)
        self._shared.add(vector)
        self._zero_fixed(vector)
        return vector

    def subtract_product(self, x: Floats, y: Floats) -> None:
        """Subtract K times the summed x from the partial y, which leaves y summed."""
        self.operator.subtract_product(x, y)
        self._shared.add(y)
        self._zero_fixed(y)

    def cycle(self, forces: Floats) -> tuple[Floats, Floats]:
        """One V-cycle on the summed `forces` f. It overwrites the work vector "image".

        With the ℓ₁-Jacobi diagonal D, the interpolation P and the coarser levels B, it is

            x₁ = ω D⁻¹f
            x₂ = P B Pᵀ(f − K x₁)
            u = x₁ + x₂ + ω D⁻¹(f − K x₁ − K x₂).

        Returns:
            The summed u, a work vector in single precision whose copies on several ranks agree to
            the last bit; and this rank's part of f · u in each lane, of shape (groups, 4).
        """
        x = self.vector("u", len(forces), np.float32)
        spare = self.vector("image", len(forces)).ravel().view(np.float32)
        residual = spare[: x.size].reshape(x.shape)
        coarse, correction = np.empty((2, len(forces), self._coarse_count, 4), np.float32)
        _first_sweep(forces, self._inverse_diagonal, self.owned, x, residual)
        self.operator.subtract_product(x, residual)
        self._zero_fixed(residual)
        self._transfer.restrict(residual, coarse)
        self._coarser.solve(coarse, correction)
        self._transfer.prolong(correction, x, add=False)
        self._zero_fixed(x)
        self.operator.subtract_product(x, residual)
        works = _last_sweep(forces, self._inverse_diagonal, self.owned, x, residual)
        self._shared.add(x)
        return x, works

    def multiply(self, displacements: Floats, forces: Floats) -> None:
        """Set `forces` to K times `displacements`, both of shape (k, owned unknowns)."""
        x = self.spread(displacements, "direction")
        y = self.vector("image", len(x))
        y.fill(0)
        self.subtract_product(x, y)
        self.lanes.collect(y, forces, -1.0)

    def precondition(self, forces: Floats, displacements: Floats) -> None:
        """Set `displacements` to the `cycle` of `forces`, both of shape (k, owned unknowns)."""
        self.lanes.collect(self.cycle(self.spread(forces, "residual"))[0], displacements)

    def destroy(self) -> None:
        """Free the communicators."""
        self._shared.destroy()
        self._coarser.destroy()


@kernel
def _first_sweep(forces: Floats, inverse: Floats, owned: int, x: Floats, residual: Floats) -> None:
    """Set the summed x = ω D⁻¹f, and the partial residual to f: the owner of a node has it all."""
    groups, count, _ = x.shape
    for group in range(groups):
        for node in range(count):
            place = 4 * (group * count + node)
            force = zeros(x, 4) + load(forces, place, 4)
            store(x, place, load(inverse, 4 * node, 4) * force)
            store(residual, place, force if node < owned else zeros(x, 4))


@kernel
def _last_sweep(forces: Floats, inverse: Floats, owned: int, x: Floats, residual: Floats) -> Floats:
    """Turn the coarse correction x into the partial u = x + ω D⁻¹(f + r), and return f · u."""
    groups, count, _ = x.shape
    works = np.empty((groups, 4))
    for group in range(groups):
        work = zeros(works, 4)
        for node in range(count):
            place = 4 * (group * count + node)
            force, scale = load(forces, place, 4), load(inverse, 4 * node, 4)
            u = scale * load(residual, place, 4)
            if node < owned:
                u += load(x, place, 4) + scale * force
            store(x, place, u)
            work += force * u
        store(works, 4 * group, work)
    return works
