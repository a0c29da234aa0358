import json

import numpy as np
import pytest

from rbtofe.reliability import RandomVector, estimate
from rbtofe.reliability.marginals import create_distribution

from support import launch

# Each has one design point: g, the variables a, b and c, and the correlation of a and b.
CASES = [
    ("a - b", [("normal", 5, 1), ("normal", 2, 0.5)], 0.3),
    ("a - b", [("lognormal", 5, 1), ("gumbel", 2, 0.4)], 0),
    (
        "c - a * b - 0.2 * a^2",
        [("gumbel", 2, 0.4), ("weibull", 1.5, 0.3), ("lognormal", 12, 1.5)],
        0.5,
    ),
    ("a * b - c", [("lognormal", 40, 5), ("lognormal", 50, 2.5), ("gumbel", 1000, 200)], 0.4),
    ("a - b^2", [("gamma", 10, 1.5), ("normal", 2, 0.25)], -0.4),
    ("3 - a / b", [("weibull", 1.5, 0.3), ("lognormal", 1, 0.15)], 0.2),
    ("a + b - 1.2", [("uniform", 1, 0.25), ("gamma", 1, 0.3)], 0.3),
    ("9 - a - b", [("exponential", 1, 1), ("normal", 2, 1)], 0.25),
    ("exp(0.4 * a) + 2 - b", [("normal", 0, 1), ("normal", 0, 1)], -0.5),
    ("4 - sqrt(a^2 + b^2)", [("gumbel", 1.5, 0.3), ("normal", 1, 0.3)], 0.6),
    ("8 - a * cos(b) - c", [("lognormal", 4, 0.6), ("normal", 0.6, 0.1), ("gamma", 2, 0.5)], 0),
    ("1 - a * b^3 / c", [("gumbel", 1, 0.2), ("normal", 2, 0.05), ("weibull", 20, 2)], -0.2),
]
FORMULAS = ["Breitung", "Hohenbichler", "Tvedt"]

# OpenTURNS and PETSc bring different HDF5 libraries, so it runs in a process of its own.
SCRIPT = """
import json, sys
import openturns as ot

FAMILIES = {
    "normal": ot.Normal,
    "lognormal": lambda m, s: ot.LogNormalMuSigma(m, s).getDistribution(),
    "gumbel": lambda m, s: ot.GumbelMuSigma(m, s).getDistribution(),
    "weibull": lambda m, s: ot.WeibullMinMuSigma(m, s).getDistribution(),
    "gamma": lambda m, s: ot.GammaMuSigma(m, s).getDistribution(),
    "uniform": lambda m, s: ot.UniformMuSigma(m, s).getDistribution(),
    "exponential": lambda m, s: ot.Exponential(1 / s, m - s),
}
answers = []
for formula, marginals, gaussian in json.loads(sys.argv[1]):
    copula = ot.NormalCopula(ot.CorrelationMatrix(gaussian))
    joint = ot.JointDistribution([FAMILIES[name](m, s) for name, m, s in marginals], copula)
    function = ot.SymbolicFunction(list("abc"[: len(marginals)]), [formula])
    margin = ot.CompositeRandomVector(function, ot.RandomVector(joint))
    solver = ot.Cobyla()
    solver.setMaximumCallsNumber(100000)
    for kind in ("Absolute", "Relative", "Residual"):
        getattr(solver, f"setMaximum{kind}Error")(1e-10)
    solver.setMaximumConstraintError(1e-7)
    solver.setStartingPoint(joint.getMean())
    sorm = ot.SORM(solver, ot.ThresholdEvent(margin, ot.Less(), 0))
    sorm.run()
    result = sorm.getResult()
    ot.RandomGenerator.SetSeed(0)
    pearson = joint.getMarginal([0, 1]).getSample(400000).computeLinearCorrelation()[0, 1]
    second = [getattr(result, f"getEventProbability{name}")() for name in sys.argv[2:]]
    answers.append([pearson, result.getHasoferReliabilityIndex(), second])
print(json.dumps(answers))
"""


def variables(marginals, pearson):
    correlation = np.eye(len(marginals))
    correlation[0, 1] = correlation[1, 0] = pearson
    named = {name: create_distribution(*each) for name, each in zip("abc", marginals, strict=False)}
    return RandomVector(named, correlation)


@pytest.fixture(scope="module")
def answers():
    cases = [(g, each, variables(each, r).gaussian_correlation.tolist()) for g, each, r in CASES]
    done = launch("-c", SCRIPT, json.dumps(cases), *FORMULAS)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.parametrize("case", range(len(CASES)))
def test_nataf_form_and_sorm_agree_with_openturns(case, answers):
    (formula, marginals, wanted), (pearson, beta, second_order) = CASES[case], answers[case]

    def margin(x):
        return eval(formula.replace("^", "**"), vars(np) | dict(zip("abc", x.T, strict=False)))

    vector = variables(marginals, wanted)
    assert pearson == pytest.approx(wanted, abs=4e-3)
    assert estimate(margin, vector, "form").beta == pytest.approx(beta, rel=1e-6)
    ours = [estimate(margin, vector, f"sorm-{name.lower()}").pf for name in FORMULAS]
    assert ours == pytest.approx(second_order, rel=1e-3)
