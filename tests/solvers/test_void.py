import numpy as np
import pytest

from rbtofe.geometry.sources import create_box
from rbtofe.solvers.forms import tabulate_elements
from rbtofe.solvers.kernels.bricks import BrickOperator
from rbtofe.solvers.linear import LinearSolver, SolverSettings
from rbtofe.solvers.system import LinearSystem
from rbtofe.solvers.void import VoidSettings
from rbtofe.structures.elasticity import elasticity_form

from support import WORLD, dot, wavy

pytestmark = pytest.mark.ranks


@pytest.fixture
def skipped(monkeypatch):
    """The cells that each attempt has left out."""
    monkeypatch.setattr("rbtofe.solvers.void.SETTINGS", VoidSettings(settling_steps=2))
    counts, skip = [], BrickOperator.skip_below

    def spy(self, least):
        count = skip(self, least)
        if least:
            counts.append(WORLD.allreduce(count))
        return count

    monkeypatch.setattr(BrickOperator, "skip_below", spy)
    return counts


def solve_series(cells, load_at, count, **options):
    """Solves of a changing beam under void with an island in it, checked by a direct solver."""
    domain = create_box(WORLD, [2, 1, 1][: len(cells)], cells)
    points, (x, y) = domain.coordinates, domain.midpoints.T[:2]
    fixed = np.repeat(points[:, :1] < 1e-9, domain.dim, axis=1)
    elements = tabulate_elements(elasticity_form(domain.mesh, 0.3))
    system = LinearSystem(WORLD, domain.node_map, points, elements, fixed)
    solver, direct = (LinearSolver(system, SolverSettings(m), 1) for m in ("multigrid", "direct"))
    load = np.zeros((domain.node_map.size_local, domain.dim))
    load[:, 1] = np.isclose(points[: len(load), :2], load_at).all(axis=1)
    load = load.reshape(1, -1) / np.sqrt(dot(load, load))
    solid = (y < 0.375) | (y > 0.75) & (x > 1.75)
    for phase in range(count):
        moduli = np.where(solid, wavy(domain.midpoints, phase) ** 3, 1e-9)
        u, residual = solver.solve(moduli, load, **options)
        true = load - direct.multiply(moduli, u)
        assert dot(true, true) < 1.1e-10
        assert dot(true - residual, true - residual) < 1e-11
        assert dot(u, load) == pytest.approx(dot(direct.solve(moduli, load)[0], load), rel=1e-4)
    assert solver.method == "multigrid"
    solver.destroy()
    direct.destroy()
    return WORLD.allreduce(int(np.sum(~solid)))


@pytest.mark.parametrize("cells", [[16, 8, 3], [32, 16]])
def test_every_other_solve_skips_the_void_and_meets_the_tolerance(cells, skipped):
    void = solve_series(cells, [2, 0], 6)
    assert skipped == [void] * 3


@pytest.mark.parametrize("load_at", [[1, 1], [2, 1]], ids=["void", "island"])
def test_a_load_that_the_void_carries_gets_all_cells_and_ever_fewer_attempts(load_at, skipped):
    solve_series([32, 16], load_at, 9)
    assert len(skipped) == 2


def test_a_solve_with_its_own_tolerance_skips_nothing(skipped):
    solve_series([32, 16], [2, 0], 3, rtol=1e-5)
    assert not skipped
