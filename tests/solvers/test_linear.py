import dolfinx
import numpy as np
import pytest
import ufl
from petsc4py import PETSc

from rbtofe import InputError, SolverError
from rbtofe.geometry.sources import create_box
from rbtofe.mechanics.elasticity import elasticity_form
from rbtofe.solvers.assembly import Assembler
from rbtofe.solvers.background import create_interpolations
from rbtofe.solvers.congruent import CongruentProduct
from rbtofe.solvers.elements import tabulate_elements

from support import CELL_TYPES, WORLD, beam, box, wavy, write

pytestmark = pytest.mark.ranks


def block(cells, cell_type="hexahedron", lengths=(2, 1, 1)):
    return beam(
        domain={"box": lengths, "cells": cells, "cell_type": cell_type},
        load=[{"on": {"x": lengths[0]}, "force": [0, 0, -1], "scale": "F"}],
        design={},
    )


def solve(model, density=None):
    density = model.design.fill(1.0) if density is None else density
    return model.structure.analyze(density).flexibility[0, 0]


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_our_assembly_gives_the_energy_that_dolfinx_integrates(cell_type):
    table = box(cell_type)
    domain = create_box(WORLD, table["box"], table["cells"], cell_type)
    domain.coordinates[:] += 0.05 * np.sin(4 * domain.coordinates[:, ::-1])
    form = elasticity_form(domain.mesh, 0.3)
    free = np.zeros(domain.coordinates.shape, dtype=bool)
    assembler = Assembler(WORLD, domain.node_map, tabulate_elements(form), free)
    assembler.assemble(np.ones(len(domain.volumes)))
    u, force = assembler.matrix.createVecs()
    u.array[:] = np.cos(3 * domain.coordinates[: domain.node_map.size_local, ::-1]).ravel()
    assembler.matrix.mult(u, force)

    field = dolfinx.fem.Function(form.arguments()[0].ufl_function_space())
    field.interpolate(lambda x: np.cos(3 * x[: domain.dim][::-1]))
    energy = dolfinx.fem.assemble_scalar(
        dolfinx.fem.form(ufl.action(ufl.action(form, field), field))
    )
    assert u.dot(force) == pytest.approx(WORLD.allreduce(energy), rel=1e-11)


def test_congruent_cells_share_one_matrix_and_multiply_as_the_assembled_one():
    domain = create_box(WORLD, [2, 1, 1], [11, 7, 6])
    elements = tabulate_elements(elasticity_form(domain.mesh, 0.3))
    assert len(elements.matrices) == 1
    fixed = domain.coordinates < 0.01
    assembler = Assembler(WORLD, domain.node_map, elements, fixed)
    product = CongruentProduct(WORLD, domain.node_map, elements, fixed)
    product.scales = wavy(domain.midpoints)
    assembler.assemble(product.scales)
    u = assembler.matrix.createVecRight()
    u.array[:] = (np.cos(3 * domain.coordinates[:, ::-1]) * ~fixed).ravel()[: len(u.array)]
    assert (product.matrix @ u).array == pytest.approx((assembler.matrix @ u).array, abs=1e-13)
    product.matrix.destroy()


def test_every_grid_interpolates_from_enough_nodes_and_spares_fixed_unknowns():
    points = np.random.default_rng(WORLD.rank).random((3000, 3))
    fixed = np.column_stack([points[:, 0] < 0.2, points[:, 1] < 0.2, points[:, 0] < 0.2])
    interpolations = create_interpolations(WORLD, points, fixed, np.full(3, 0.07))
    assert len(interpolations) == 2
    values = interpolations[-1].createVecRight()
    values.set(1)
    for interpolation in reversed(interpolations):
        coarse, values = values, interpolation.createVecLeft()
        interpolation.mult(coarse, values)
    assert values.array == pytest.approx(1.0 * ~fixed.ravel())


@pytest.mark.parametrize(
    "tables",
    [block([21, 11, 9]), block([15, 8, 7], "tetrahedron"), block([23, 23, 3], lengths=(2, 2, 0.2))],
)
def test_multigrid_is_chosen_and_is_quick_and_right_on_a_sharp_design(build, tables):
    model, direct = (
        build(tables, {"solver.method": "multigrid"}),
        build(tables, {"solver.method": "direct"}),
    )
    for each in (model, direct):
        solve(each)
    before = model.structure.solver.iterations

    def holes(model):
        centres = model.structure.domain.midpoints
        return 1.0 * (np.hypot(centres[:, 0] - 1, centres[:, 1] - 0.5) > 0.3)

    assert solve(model, holes(model)) == pytest.approx(solve(direct, holes(direct)), rel=1e-7)
    assert model.structure.solver.method == "multigrid"
    assert model.structure.solver.iterations - before < 45


def test_the_solver_follows_the_problem(build):
    chosen = [
        build(t).structure.solver.method for t in (beam(), block([4, 2, 2]), block([20, 9, 9]))
    ]
    assert chosen == ["direct", "direct", "multigrid"]


def test_a_warm_start_saves_iterations(build):
    model = build(block([10, 5, 5]), {"solver.method": "multigrid"})
    density, solver = wavy(model.structure.domain.midpoints), model.structure.solver
    solve(model, density)
    cold = solver.iterations
    solve(model, 0.5 * density + 1e-4)
    assert solver.iterations - cold < 0.7 * cold


@pytest.mark.parametrize("options", [{"pc_type": "gamg"}, {"pc_type": "lu"}, {"ksp_type": "gmres"}])
def test_the_users_options_win_and_leave_no_trace(build, options, caplog):
    model = build(block([6, 3, 3]), {"solver.petsc": options})
    assert solve(model) == pytest.approx(solve(build(block([6, 3, 3]))), rel=1e-7)
    assert model.structure.solver.method == options.get("pc_type", "direct")
    assert not [key for key in PETSc.Options().getAll() if "rbtofe" in key]
    assert not caplog.text


def test_wrong_options_are_refused_or_pointed_out(build, caplog):
    with pytest.raises(InputError, match=r"solver\.petsc: PETSc says: .*nonsense"):
        build(beam(), {"solver.petsc": {"pc_type": "nonsense"}})
    solve(build(beam(), {"solver.petsc": {"ksp_rtl": 1e-3}}))
    assert WORLD.rank > 0 or "did not use the option 'ksp_rtl'" in caplog.text


def test_a_diverged_solve_is_repeated_by_a_safer_solver(build, caplog):
    model = build(block([6, 3, 3]), {"solver.petsc": {"pc_type": "none", "ksp_max_it": 2}})
    assert solve(model) == pytest.approx(solve(build(block([6, 3, 3]))), rel=1e-7)
    assert WORLD.rank > 0 or "going on with direct" in caplog.text


def test_multigrid_falls_back_to_gamg(build, monkeypatch, caplog):
    monkeypatch.setattr("rbtofe.solvers.linear._MULTIGRID_STEPS", 1)
    model = build(block([8, 4, 4]), {"solver.method": "multigrid"})
    assert solve(model) == pytest.approx(solve(build(block([8, 4, 4]))), rel=1e-7)
    assert model.structure.solver.method == "gamg"
    assert WORLD.rank > 0 or "multigrid solver failed" in caplog.text


def test_a_hinge_is_an_error_and_never_a_number(build, folder):
    text = """SetFactory("OpenCASCADE");
    Rectangle(1) = {0, 1, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence;\n"""
    model = build(beam(domain={"geometry": str(write(folder / "hinge.geo", text)), "size": 0.25}))
    with pytest.raises(SolverError, match="joined only at a point"):
        solve(model)


def test_a_loose_tolerance_of_the_users_yields_to_a_request_for_accuracy(build):
    model = build(block([10, 5, 5]), {"solver.method": "gamg", "solver.petsc.ksp_rtol": 0.05})
    exact = solve(build(block([10, 5, 5])))
    assert solve(model) != pytest.approx(exact, rel=1e-9)
    state = model.structure.analyze(model.design.fill(1.0), rtol=1e-8)
    assert state.flexibility[0, 0] == pytest.approx(exact, rel=1e-10)
