import json

import numpy as np
import pytest

from rbtofe.reliability import RandomVector, estimate
from rbtofe.reliability.marginals import create_distribution

from support import launch

# OpenTURNS and PETSc bring different HDF5 libraries, so it runs in a process of its own.
SCRIPT = """
import json, sys
import openturns as ot

copula = ot.NormalCopula(ot.CorrelationMatrix(json.loads(sys.argv[1])))
marginals = [
    ot.LogNormalMuSigma(12, 1.5).getDistribution(),
    ot.GumbelMuSigma(2, 0.4).getDistribution(),
    ot.WeibullMinMuSigma(1.5, 0.3).getDistribution(),
]
joint = ot.JointDistribution(marginals, copula)
function = ot.SymbolicFunction(["r", "a", "b"], ["r - a * b - 0.2 * a^2"])
event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(joint)), ot.Less(), 0)
solver = ot.Cobyla()
solver.setMaximumCallsNumber(100000)
for kind in ("Absolute", "Relative", "Residual", "Constraint"):
    getattr(solver, f"setMaximum{kind}Error")(1e-10)
solver.setStartingPoint(joint.getMean())
sorm = ot.SORM(solver, event)
sorm.run()
result = sorm.getResult()
ot.RandomGenerator.SetSeed(0)
pearson = joint.getSample(400000).computeLinearCorrelation()[1, 2]
print(json.dumps([
    result.getHasoferReliabilityIndex(), result.getEventProbabilityHohenbichler(), pearson
]))
"""


def test_nataf_form_and_sorm_agree_with_openturns():
    moments = {"lognormal": (12, 1.5), "gumbel": (2, 0.4), "weibull": (1.5, 0.3)}
    variables = RandomVector(
        {name: create_distribution(name, *pair) for name, pair in moments.items()},
        np.array([[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]]),
    )
    done = launch("-c", SCRIPT, json.dumps(variables.gaussian_correlation.tolist()))
    assert done.returncode == 0, done.stderr
    beta, second_order, pearson = json.loads(done.stdout.splitlines()[-1])

    def margin(x):
        return x[:, 0] - x[:, 1] * x[:, 2] - 0.2 * x[:, 1] ** 2

    assert pearson == pytest.approx(0.5, abs=4e-3)
    assert estimate(margin, variables, "form").beta == pytest.approx(beta, rel=1e-6)
    assert estimate(margin, variables, "sorm").pf == pytest.approx(second_order, rel=1e-3)
