"""SciPy's slow modules load only when they are needed, and what replaces them is as accurate."""

import numpy as np
import pytest
from scipy import special, stats

from rbtofe.reliability.marginals import Marginal, create_distribution

from support import launch

SCRIPT = """
import sys
from rbtofe.reliability import RandomVector, estimate, quantiles, expansion
from rbtofe.reliability.marginals import create_distribution as create

for load in ("normal", "gumbel"):
    variables = RandomVector({"R": create("lognormal", 5, 0.5), "S": create(load, 2, 0.4)})
    assert estimate(lambda x: x[:, 0] - x[:, 1], variables, "sorm").converged
slow = ("stats", "optimize", "interpolate", "integrate")
print(*(m for m in slow if f"scipy.{m}" in sys.modules))
"""


def test_normal_lognormal_and_gumbel_variables_load_no_slow_module():
    done = launch("-c", SCRIPT)
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr


@pytest.mark.parametrize("name", ["normal", "lognormal", "gumbel", "exponential", "weibull"])
def test_formulas_and_tables_agree_with_scipy(name):
    ours = create_distribution(name, 3, 0.9)
    theirs = ours.frozen() if hasattr(ours, "frozen") else ours
    z = np.random.default_rng(0).uniform(-4, 12, 500)
    x = np.where(z > 0, theirs.isf(special.ndtr(-z)), theirs.ppf(special.ndtr(z)))
    assert Marginal(ours).value(z) == pytest.approx(x, rel=1e-9, abs=1e-10)
    assert Marginal(ours).slope(z) == pytest.approx(stats.norm.pdf(z) / theirs.pdf(x), rel=1e-7)
    assert ours.sf(x) == pytest.approx(special.ndtr(-z), rel=1e-8, abs=0)
    assert (theirs.mean(), theirs.std()) == pytest.approx((3, 0.9))
