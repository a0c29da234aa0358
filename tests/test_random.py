"""A few of the random problems. `python benchmarks/random_problems.py` runs them all."""

import pytest

from random_problems import outcome


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_random_problem_ends_verified_or_says_that_it_did_not(seed):
    end, line = outcome(seed, seconds=0)
    assert end.startswith(("met", "infeasible")), line
