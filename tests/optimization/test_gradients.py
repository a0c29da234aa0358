"""Objectives and constraints against finite differences, through the filter."""

import numpy as np
import pytest

from rbtofe import gradient_error
from rbtofe.optimization.formulations import AtMean, AtQuantile, ReliabilityIndex
from rbtofe.optimization.objectives import ExpectedCompliance, Volume

from support import beam, dot, everything_random, normal, wavy

pytestmark = pytest.mark.ranks


def error(model, evaluate):
    """`evaluate` gives a value and its gradient in the density."""
    design, centres = model.design, model.structure.domain.midpoints
    x, way = wavy(centres), wavy(centres, 1) - 0.5

    def at(x):
        return evaluate(model.structure.analyze(design.forward(x)))

    return gradient_error(lambda x: at(x)[0], x, way, dot(design.adjoint(at(x)[1]), way))


def term_error(model, function):
    def evaluate(state):
        term = function.evaluate(state, precise=False)
        return term.value, term.gradient

    return error(model, evaluate)


@pytest.mark.parametrize("which", range(4))
def test_the_implicit_gradient_of_beta(build, which):
    model = build(everything_random())
    formulation = ReliabilityIndex(model, model.limits[which], seed=0)
    assert error(model, formulation.index) < 1e-6


def test_the_implicit_gradient_of_beta_over_two_design_points(build):
    loads = [{"at": [2, 0.5], "force": [0.2, 1], "scale": "F"}, {"at": [2, 1], "force": [0.1, 0]}]
    model = build(beam(random={"F": normal(0, 0.4)}, load=loads))
    formulation = ReliabilityIndex(model, model.limits[0], seed=0)
    assert error(model, formulation.index) < 1e-6
    assert len(formulation.index(model.structure.analyze(model.design.fill(0.6)))[2]) == 2


def test_the_implicit_gradient_is_the_hohenbichler_rackwitz_formula(build):
    model = build(everything_random())
    limit, state = model.limits[0], model.structure.analyze(wavy(model.structure.domain.midpoints))
    _, gradient, (point,) = ReliabilityIndex(model, limit, seed=0).index(state)
    partial = limit.design_gradient(state, model.variables.to_physical([point.u]), np.ones(1))
    assert gradient == pytest.approx(partial / np.linalg.norm(point.gradient), rel=1e-6)


@pytest.mark.parametrize("which", range(4))
def test_the_gradient_of_the_quantile_constraint(build, which):
    model = build(everything_random())
    assert term_error(model, AtQuantile(model, model.limits[which], seed=0)) < 1e-5


@pytest.mark.parametrize("bound", [100, 1e5, -3, 0])
def test_the_gradient_of_a_limit_at_the_mean_for_any_bound(build, bound):
    model = build(everything_random(), {"limit.sag.max": bound})
    assert term_error(model, AtMean(model, model.limits[1], seed=0)) < 1e-7


def test_the_gradient_of_mean_deviation_and_mass(build):
    model = build(everything_random())
    mass = Volume(model.structure.domain, 30)
    assert term_error(model, ExpectedCompliance(model, 2.0, mass, at_mean=False, seed=0)) < 1e-7


def test_the_moments_of_compliance_under_a_normal_load(build):
    model = build(beam())
    state = model.structure.analyze(model.design.fill(1.0))
    unit = model.compliances[0].value(state, np.ones((1, 1)))[0]
    objective = ExpectedCompliance(model, 1.0, Volume(model.structure.domain, 0), False, seed=0)
    exact = 1 + 0.2**2 + np.sqrt(4 * 0.2**2 + 2 * 0.2**4)
    assert objective.evaluate(state, True).value == pytest.approx(exact * unit, rel=1e-4)
