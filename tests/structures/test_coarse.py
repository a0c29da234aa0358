"""The coarse grid, against meshes of its size that are built on their own."""

from mpi4py import MPI

import numpy as np
import pytest

from rbtofe.design.lattice import lattice_spacing
from rbtofe.structures.coarse import CoarseGrid

from support import ROOT, beam, wavy

pytestmark = pytest.mark.ranks


def coarse_of(model):
    return CoarseGrid(model.structure, lattice_spacing(model.structure.domain))


def compliance(model, analysis):
    return model.compliances[0].value(analysis, model.variables.mean[None])[0]


def block(cells):
    dim = len(cells)
    return beam(
        domain={"box": [2, 1, 1][:dim], "cells": cells},
        load=[{"on": {"x": 2}, "force": [0.3, -1, 0.2][:dim], "scale": "F"}],
        design={"filter_radius": 0.6},
        solver={"method": "direct"},
    )


def blocky(model, side):
    """A density that is constant on bricks of that side."""
    return wavy(model.structure.domain.midpoints // side * side)


@pytest.mark.parametrize("cells", [[10, 5], [6, 3, 3]])
def test_it_has_the_compliance_of_a_mesh_of_half_as_many_cells(cells, build):
    fine, plain = build(block([2 * count for count in cells])), build(block(cells))
    grid, side = coarse_of(fine), 1 / cells[1]
    found = compliance(fine, grid.analyze(blocky(fine, side)))
    assert found == pytest.approx(compliance(plain, plain.analyze(blocky(plain, side))), rel=1e-8)
    assert grid.blur(blocky(fine, side)) == pytest.approx(0, abs=1e-12)
    grid.destroy()


def test_its_gradient_is_that_of_its_compliance_for_changes_of_whole_bricks(build):
    model = build(block([20, 10]))
    grid, mean = coarse_of(model), model.variables.mean[None]
    density, change = blocky(model, 0.2), wavy(model.structure.domain.midpoints // 0.2, 1.0)

    def function(step):
        analysis = grid.analyze(density + step[0] * change)
        gradient = model.compliances[0].design_gradient(analysis, mean, np.ones(1))
        return compliance(model, analysis), np.array([MPI.COMM_WORLD.allreduce(gradient @ change)])

    (low, _), (_, slope), (high, _) = (function([step]) for step in (-1e-5, 0, 1e-5))
    assert slope[0] == pytest.approx((high - low) / 2e-5, rel=1e-6)
    grid.destroy()


def test_stripes_of_one_cell_lose_three_quarters_of_their_stiffness(build):
    model = build(block([20, 10]))
    grid = coarse_of(model)
    assert grid.blur(model.structure.domain.midpoints[:, 0] // 0.1 % 2) == pytest.approx(0.75)
    grid.destroy()


def test_odd_counts_and_a_weight_give_nearly_the_fine_compliance_on_any_ranks(build):
    tables = block([31, 15]) | {"load": [{"weight": [0, -1], "scale": "F"}]}
    tables["material"] |= {"density": 1}
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        model = build(tables, comm=comm)
        grid, density = coarse_of(model), 0.9 - 0.2 * model.structure.domain.midpoints[:, 0]
        found.append(compliance(model, grid.analyze(density)))
        grid.destroy()
    assert found[0] == pytest.approx(found[1], rel=1e-8)
    assert found[0] == pytest.approx(compliance(model, model.analyze(density)), rel=0.03)


@pytest.mark.full
def test_a_cad_grid_on_springs_gives_nearly_the_fine_compliance(build):
    tables = beam(
        domain={"geometry": str(ROOT / "meshes" / "lug.geo"), "size": 3.2},
        support=[{"on": "bore"}],
        load=[{"on": "wall", "force": [0, 0, -1], "scale": "F"}],
        design={},
    )
    model = build(tables)
    assert model.structure.body.supports.springs is not None
    grid, density = coarse_of(model), model.design.fill(0.5)
    found = compliance(model, grid.analyze(density))
    # Its displacements are among the fine ones, so it is stiffer; the bore is under 3 bricks wide.
    assert 0.85 < found / compliance(model, model.analyze(density)) < 1
    grid.destroy()
