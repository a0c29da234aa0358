import itertools
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from rbtofe.geometry.simplices import Simplices
from rbtofe.geometry.sources import create_box, read_domain
from rbtofe.solvers.assembled import AssembledSolver
from rbtofe.solvers.forms import tabulate_elements
from rbtofe.solvers.kernels.bricks import BrickOperator
from rbtofe.solvers.kernels.lattice import fills_grid
from rbtofe.solvers.kernels.transfer import Transfer
from rbtofe.solvers.kernels.unstructured import UnstructuredOperator
from rbtofe.solvers.matrix_free import MatrixFreeSolver
from rbtofe.solvers.multigrid.cycle import CycleSettings
from rbtofe.solvers.multigrid.finest import FinestLevel
from rbtofe.solvers.multigrid.grids import background_grids, first_spacing
from rbtofe.solvers.multigrid.shared_nodes import SharedNodes
from rbtofe.solvers.system import LinearSystem
from rbtofe.structures.elasticity import elasticity_form
from rbtofe.structures.fitted import FittedMesh

from support import WORLD, beam, dot, everything_random, wavy, write

pytestmark = pytest.mark.ranks


@pytest.fixture
def deep(monkeypatch):
    """Small meshes get as many grids as large ones."""
    monkeypatch.setattr(
        "rbtofe.solvers.multigrid.cycle.SETTINGS", CycleSettings(max_direct_nodes=30)
    )


def system_of(domain):
    """Clamped at x = 0, on rollers at y = 0."""
    near = domain.coordinates < 1e-9
    fixed = near & (np.arange(domain.dim) == 1) | near[:, :1]
    elements = tabulate_elements(elasticity_form(domain.mesh, 0.3))
    return LinearSystem(domain.comm, domain.node_map, domain.coordinates, elements, fixed)


def first_grid(system):
    spacing = first_spacing(system.comm, system.coordinates, system.elements.cell_nodes)
    return next(
        background_grids(system.comm, system.coordinates, ~system.fixed.all(axis=1), spacing)
    )


def noise(system, loads):
    free = ~system.fixed[: system.node_map.size_local].ravel()
    return np.random.default_rng(WORLD.rank).standard_normal((loads, len(free))) * free


def dense(matrix):
    blocks = (matrix.double.transpose(0, 2, 1), matrix.columns, matrix.starts)
    return sparse.bsr_array(blocks, shape=(3 * len(matrix.starts) - 3,) * 2).toarray()


def test_parts_are_summed_over_just_the_ranks_that_hold_a_node():
    keys = np.random.default_rng(WORLD.rank).permutation(40)[:25]
    shared = SharedNodes(WORLD, keys)
    parts = np.random.default_rng(7 + WORLD.rank).random((2, 25, 4))
    summed = np.zeros((2, 40, 4))
    summed[:, keys] = parts
    summed = WORLD.allreduce(summed)
    shared.add(parts)
    assert parts == pytest.approx(summed[:, keys])
    assert shared.count == np.count_nonzero(summed[0, :, 0])
    shared.destroy()


@settings(max_examples=10)
@given(st.tuples(*[st.floats(0.05, 3)] * 3), st.floats(0.04, 0.5))
def test_every_grid_reproduces_linear_fields(sides, spacing):
    points = np.random.default_rng(WORLD.rank).random((200, 3)) * sides
    grids = list(background_grids(WORLD, points, np.ones(200, bool), np.full(3, spacing)))
    assert len(grids[-1].keys) <= 8
    for grid in grids:
        nodes = np.column_stack(np.unravel_index(grid.keys, grid.shape))
        assert grid.interpolation @ nodes == pytest.approx(grid.places, abs=1e-9)
        assert grid.interpolation.sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("cells", "cell_type", "operator"),
    [
        ([11, 7, 5], "hexahedron", BrickOperator),
        ([9, 2, 1], "hexahedron", BrickOperator),
        ([5, 4, 3], "tetrahedron", UnstructuredOperator),
    ],
)
def test_the_product_equals_the_assembled_one(cells, cell_type, operator):
    domain = create_box(WORLD, [2, 1, 1], cells, cell_type)
    system = system_of(domain)
    methods = [MatrixFreeSolver(system, 1e-5, {}), AssembledSolver(system, "gamg", 1e-5, {})]
    assert isinstance(methods[0]._level.operator, operator)
    products = []
    for method in methods:
        method.assemble(wavy(domain.midpoints))
        products.append(method.multiply(noise(system, 3)))
        method.destroy()
    assert products[0] == pytest.approx(products[1], abs=1e-13)


@pytest.mark.parametrize("cells", [[7, 4, 3], [9, 2, 3]])
def test_both_coarse_operators_are_the_galerkin_product(cells):
    domain = create_box(WORLD, [2, 1, 1], cells)
    system, scales = system_of(domain), wavy(domain.midpoints)
    elements, grid = system.elements, first_grid(system)
    stiffness = np.zeros((system.fixed.size,) * 2)
    for nodes, scale in zip(elements.cell_nodes, scales, strict=True):
        unknowns = (3 * nodes[:, None] + np.arange(3)).ravel()
        stiffness[np.ix_(unknowns, unknowns)] += scale * elements.matrix(0)
    interpolation = np.kron(grid.interpolation.toarray(), np.eye(3)) * ~system.fixed.reshape(-1, 1)
    for operator in (
        BrickOperator(elements, system.fixed, grid),
        UnstructuredOperator(elements, system.fixed, Transfer(grid.interpolation)),
    ):
        operator.update(scales)
        assert dense(operator.coarse) == pytest.approx(
            interpolation.T @ stiffness @ interpolation, abs=1e-13
        )


def test_bricks_share_one_matrix_however_the_mesher_turned_them(folder):
    text = """SetFactory("OpenCASCADE");
    Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1};
    Rotate {{1, 0, 0}, {0, 0.5, 0.5}, Pi / 2} { Volume{2}; }
    Coherence; Transfinite Curve{:} = 4;
    Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{:};\n"""
    system = system_of(read_domain(WORLD, write(folder / "two.geo", text)))
    assert fills_grid(system.elements, first_grid(system))


def test_equal_cells_off_the_grid_lines_take_the_general_path():
    domain = create_box(WORLD, [2, 1, 1], [6, 3, 3])
    domain.coordinates[:, 1] += 0.3 * domain.coordinates[:, 0]
    system = system_of(domain)
    assert len(system.elements.halves) == 1
    assert not fills_grid(system.elements, first_grid(system))


@pytest.mark.parametrize("cell_type", ["hexahedron", "tetrahedron"])
def test_the_cycle_is_symmetric_and_positive_on_a_random_sharp_design(cell_type, deep):
    domain = create_box(WORLD, [2, 1, 1], [13, 7, 6], cell_type)
    system = system_of(domain)
    level, forces = FinestLevel(system), noise(system, 4)
    level.assemble(np.where(np.sin(1e4 * wavy(domain.midpoints)) > 0, 1, 1e-9))
    level.prepare()
    displacements, forces.flags.writeable = np.empty_like(forces), False
    level.precondition(forces, displacements)
    level.destroy()
    works = WORLD.allreduce(forces @ displacements.T)
    assert works == pytest.approx(works.T, abs=1e-5 * works.max())
    assert np.linalg.eigvalsh(works)[0] > 0


@pytest.mark.parametrize("cell_type", ["hexahedron", "tetrahedron", "quadrilateral"])
def test_overlapping_and_gathered_grids_give_the_same_cycle(cell_type, monkeypatch):
    dim = 2 if cell_type == "quadrilateral" else 3
    domain = create_box(WORLD, [5, 1, 1][:dim], [31, 7, 6][:dim], cell_type)
    system = system_of(domain)
    plain = CycleSettings(max_direct_nodes=12, min_sweeps=7, max_sweeps=7)
    many = replace(plain, few_ranks=0, overlap=3, gathered_nodes=1, serial_work=0)
    first = SharedNodes(WORLD, first_grid(system).keys)
    on_two = replace(many, gathered_nodes=first.count // 2, gathering_ratio=1)
    first.destroy()
    forces, found, kinds = noise(system, 3), [], set()
    for chosen in (plain, many, on_two, replace(many, gathered_nodes=10**6)):
        monkeypatch.setattr("rbtofe.solvers.multigrid.cycle.SETTINGS", chosen)
        level = FinestLevel(system)
        kinds.add(type(getattr(level._coarser, "_smoother", level._coarser)).__name__)
        for phase in range(2):
            level.assemble(wavy(domain.midpoints, phase) ** 3)
            level.prepare()
        found.append(np.empty_like(forces))
        level.precondition(forces, found[-1])
        level.destroy()
    for other in found[1:]:
        assert dot(other - found[0], other - found[0]) < 1e-5 * dot(found[0], found[0])
    assert WORLD.size == 1 or kinds == {"Smoother", "OverlappingSmoother", "GatheredLevel"}


def test_loads_solved_together_each_reach_the_tolerance(build, deep):
    tables = everything_random("hexahedron")
    structure = build(tables, {"solver.method": "multigrid", "domain.cells": [12, 7, 6]}).structure
    loads, scales = structure.loads, wavy(structure.domain.midpoints) ** 3
    for count in (len(loads), 1):
        displacements, residuals = structure.solver.solve(scales, loads[:count])
        assert max(dot(row, row) for row in residuals) < 1e-10
        assert dot(displacements, loads[:count]) > 0
    assert len(loads) > 3


SHAPES = {
    "channel": """Box(1) = {0, 0, 0, 2, 1, 1}; Box(2) = {0, 0.08, 0.08, 2, 0.84, 1};
        BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; } Mesh.MeshSizeMax = 0.09;""",
    "slanted plate": """Box(1) = {0, 0, 0, 2, 1, 0.05}; Mesh.MeshSizeMax = 0.06;
        Rotate {{1, 0, 0}, {0, 0, 0}, 0.6} { Volume{1}; }""",
    "graded": """Box(1) = {0, 0, 0, 2, 1, 1}; Field[1] = MathEval; Background Field = 1;
        Field[1].F = "0.01 + 0.2 * Sqrt(x^2 + y^2 + z^2)"; Mesh.MeshSizeExtendFromBoundary = 0;""",
}
DOMAINS = [
    {"box": [2, 1, 1], "cells": [21, 11, 9]},
    {"box": [2, 1, 1], "cells": [15, 8, 7], "cell_type": "tetrahedron"},
    {"box": [2, 2, 0.2], "cells": [23, 23, 3]},
    {"box": [2, 1, 0.03], "cells": [47, 23, 1]},
    *SHAPES,
]


@pytest.mark.parametrize(("domain", "unit"), [*itertools.product(DOMAINS, [1]), (DOMAINS[0], 1e-6)])
@pytest.mark.slow
def test_multigrid_is_quick_and_right_on_a_sharp_design(build, folder, domain, unit):
    # The hole leaves of the slanted plate a strip one tetrahedron thick, which no grid resolves.
    most = 120 if domain == "slanted plate" else 45
    if isinstance(domain, str):
        text = f'SetFactory("OpenCASCADE");\n{SHAPES[domain]}\n'
        domain = {"geometry": str(write(folder / "part.geo", text)), "discretization": "mesh"}
    else:
        domain = domain | {"box": [unit * side for side in domain["box"]]}
    load = {"on": {"x": 2 * unit}, "force": [0, 0, -1], "scale": "F"}
    found = []
    for method in ("direct", "multigrid"):
        tables = beam(domain=domain, load=[load], design={}, solver={"method": method})
        structure = build(tables).structure
        x, y, _ = structure.domain.midpoints.T / unit
        found.append(structure.analyze(1.0 * (np.hypot(x - 1, y - 0.5) > 0.3)).flexibility[0, 0])
    assert found[1] == pytest.approx(found[0], rel=1e-7)
    assert structure.solver.method == "multigrid"
    assert structure.solver.iterations < most


@pytest.mark.parametrize("max_factored_nodes", [0, 1000])
def test_multigrid_on_quadratic_cells_equals_a_direct_solve(monkeypatch, max_factored_nodes):
    monkeypatch.setattr(
        "rbtofe.solvers.multigrid.quadratic._MAX_FACTORED_NODES", max_factored_nodes
    )
    box = create_box(MPI.COMM_SELF, [2, 1, 1], [8, 4, 4], "tetrahedron")
    cells, none = box.cell_nodes.astype(np.int64), np.empty((0, 3), int)
    linear = Simplices(box.coordinates, cells, np.ones(len(cells), int), none, none[:, 0])
    system = replace(system_of(FittedMesh(WORLD, None, 0.25, linear)), quadratic=True)
    loads, solutions = noise(system, 2), []
    for backend in (
        AssembledSolver(system, "direct", 1e-9, {}),
        MatrixFreeSolver(system, 1e-9, {}),
    ):
        backend.assemble(np.ones(len(system.elements.cell_nodes)))
        backend.prepare()
        solutions.append(np.zeros_like(loads))
        iterations, _ = backend.solve(loads, solutions[-1], 1e-9)
        backend.destroy()
    assert solutions[1] == pytest.approx(solutions[0], abs=1e-6 * np.abs(solutions[0]).max())
    assert iterations < 100 * len(loads)
