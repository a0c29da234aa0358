"""The cycle and the element matrices of a fitted part's quadratic cells."""

from mpi4py import MPI

import numpy as np
import pytest

from rbtofe.geometry.simplices import Simplices
from rbtofe.geometry.sources import create_box
from rbtofe.solvers.conjugate_gradients import conjugate_gradients
from rbtofe.solvers.forms import tabulate_elements
from rbtofe.solvers.multigrid.finest import FinestLevel
from rbtofe.solvers.multigrid.gauss_seidel import GaussSeidelLevel
from rbtofe.solvers.system import LinearSystem
from rbtofe.structures.elasticity import elasticity_form, lame_constants
from rbtofe.structures.fitted import FittedMesh
from rbtofe.structures.straight_elements import straight_elements

from support import WORLD

pytestmark = pytest.mark.ranks


def bent_box(dim):
    cell_type = "tetrahedron" if dim == 3 else "triangle"
    box = create_box(MPI.COMM_SELF, [2, 1, 1][:dim], [6, 3, 3][:dim], cell_type)
    points = box.coordinates * (1 + 0.1 * np.sin(5 * np.roll(box.coordinates, 1, axis=1)))
    cells, none = box.cell_nodes.astype(np.int64), np.empty((0, dim), int)
    linear = Simplices(points, cells, np.ones(len(cells), int), none, none[:, 0])
    return FittedMesh(WORLD, None, 0.3, linear)


@pytest.mark.parametrize(("dim", "thickness"), [(2, 0.7), (3, 1)])
def test_the_closed_form_of_straight_cells_equals_the_compiled_form(dim, thickness):
    mesh = bent_box(dim)
    found = straight_elements(mesh, lame_constants(0.3, dim, "stress"), thickness)
    expected = tabulate_elements(elasticity_form(mesh.mesh, 0.3, "stress", thickness))
    assert np.array_equal(found.cell_nodes, expected.cell_nodes)
    assert np.abs(found.halves - expected.halves[expected.shape_of]).max() < 1e-8


def test_the_cycle_is_symmetric_and_positive_and_takes_fewer_steps_than_jacobis():
    mesh = bent_box(3)
    near = mesh.coordinates < 1e-9
    fixed = near & (np.arange(3) == 1) | near[:, :1]
    elements = straight_elements(mesh, lame_constants(0.3, 3, "stress"), 1)
    system = LinearSystem(WORLD, mesh.node_map, mesh.coordinates, elements, fixed, quadratic=True)
    free = ~fixed[: mesh.node_map.size_local].ravel()
    forces = np.random.default_rng(WORLD.rank).standard_normal((4, len(free))) * free
    forces /= np.sqrt(WORLD.allreduce(np.sum(forces**2, axis=1)))[:, None]
    steps, solutions, cycled = [], np.zeros((2, *forces.shape)), np.empty_like(forces)
    for kind, solution in zip((FinestLevel, GaussSeidelLevel), solutions, strict=True):
        level = kind(system)
        level.assemble(np.ones(len(elements.cell_nodes)))
        level.prepare()
        level.precondition(forces, cycled)
        steps.append(conjugate_gradients(level, forces, solution, 1e-8, 200))
        level.destroy()
    works = WORLD.allreduce(forces @ cycled.T)
    assert works == pytest.approx(works.T, abs=1e-5 * works.max())
    assert np.linalg.eigvalsh(works)[0] > 0
    assert solutions[1] == pytest.approx(solutions[0], abs=1e-6 * np.abs(solutions[0]).max())
    assert steps[1] < 0.9 * steps[0]
