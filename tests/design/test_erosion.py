"""The least member size."""

import numpy as np
import pytest

import rbtofe
from rbtofe import gradient_error
from rbtofe.optimization.objectives import Volume

from support import beam, dot, wavy


@pytest.mark.ranks
@pytest.mark.parametrize("stage", [0, 3])
def test_the_gradients_of_the_eroded_and_the_dilated_design(build, stage):
    model = build(beam(design={"min_size": 0.2, "mirror": "y", "solid": [{"x": [1.9, 2]}]}))
    design, centres = model.design, model.structure.domain.midpoints[model.design.free]
    design.projection.stage, x, way = stage, wavy(centres), wavy(centres, 1) - 0.6
    objective = Volume(model.structure, 30.0, design=design, sole_objective=True)

    def both(x):
        state = model.analyze(design.forward(x))
        return state, objective.evaluate(state, False)

    state, term = both(x)
    slope = dot(design.adjoint(state.flexibility_gradient(np.eye(1)), term.dilated_gradient), way)

    def value(x):
        state, term = both(x)
        return state.flexibility[0, 0] + term.value

    assert gradient_error(value, x, way, slope, step=1e-3) < 1e-6


@pytest.mark.parametrize(("cells", "carries"), [(4, False), (6, False), (11, True)])
def test_only_a_member_of_the_least_size_carries_load(build, cells, carries):
    model = build(beam(domain={"box": [2, 1], "cells": [80, 40]}, design={"min_size": 0.2}))
    design, (x, y) = model.design, model.structure.domain.midpoints.T
    design.projection.stage = len(design.projection.sharpnesses) - 1
    eroded = design.forward(1.0 * ((y > 0.4) & (y < 0.4 + cells / 40)))
    assert (eroded[np.abs(x - 1) < 0.1].max() > 0.5) == carries
    assert dot(eroded, 1) < dot(design.nominal, 1) < dot(design.dilated, 1)


def test_the_cells_judge_the_design_that_is_built_and_not_the_eroded_one():
    tables = beam(design={"min_size": 0.17})
    result = rbtofe.optimize(rbtofe.load(tables))
    assert (result.status, result.summary["basis"]) == ("converged", "cells")
    assert result.summary["limits"]["stiffness"]["verified"]["beta"] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("other", [{"projection": False}, {"filter": "helmholtz"}])
def test_it_needs_a_cone_and_a_projection(other):
    with pytest.raises(rbtofe.InputError, match="min_size applies only with"):
        rbtofe.load(beam(design={"min_size": 0.2} | other))
