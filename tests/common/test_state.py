import json
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbtofe.common.state import Layout, Missing, Saved, Stateful, UndeclaredStateError
from rbtofe.results.snapshot import Snapshots


@dataclass(frozen=True)
class Step(Stateful):
    size: float
    change: np.ndarray

    saved = {"size": "size", "change": Saved("change", Layout.VARIABLES)}


class Learner(Stateful):
    saved = {"count": "_count", "steps": Saved("steps", kind=Step), "other": "other"}
    scratch = ("cache",)

    def __init__(self, other=None):
        self._count, self.steps, self.other = 0, (), other
        self.cache, self.setting = None, 1


def test_changing_an_attribute_that_is_not_declared_is_an_error():
    learner = Learner()
    learner._count, learner.cache = 1, 2
    with pytest.raises(UndeclaredStateError, match=r"Learner\.setting changes"):
        learner.setting = 2


def test_holding_an_object_that_declares_no_state_is_an_error():
    with pytest.raises(UndeclaredStateError, match=r"Learner\.other holds a object"):
        Learner([1, object()]).state_dict()


@pytest.mark.parametrize("change", [{"more": 1}, {"count": ...}])
def test_a_state_with_other_keys_is_refused(change):
    state = {key: value for key, value in (Learner().state_dict() | change).items() if value != ...}
    with pytest.raises(UndeclaredStateError, match=next(iter(change))):
        Learner().load_state_dict(state)


def test_a_missing_value_leaves_the_attribute_as_it_starts():
    learner = Learner("kept")
    learner.load_state_dict({"count": 3, "steps": (), "other": Missing.MISSING})
    assert (learner._count, learner.other) == (3, "kept")


@given(st.lists(st.booleans(), min_size=1, max_size=6), st.integers(0, 2), st.integers(1, 3))
def test_a_state_comes_back_whole_through_json_and_a_table(free, auxiliary, rows):
    rng, count = np.random.default_rng(rows), sum(free) + auxiliary
    first = Learner(Learner({"flags": np.array([True, False])}))
    first.other._count = np.int64(7)
    first.steps = (Step(0.1, rng.random((rows, count))), Step(np.inf, rng.random(count)))
    snapshots = Snapshots(np.array(free), auxiliary)
    tree, table = snapshots.encode(first.state_dict())
    table = table.rows(np.arange(len(free) + auxiliary))
    assert table.shape == (len(free) + auxiliary, rows + 1)

    second = Learner(inner := Learner())
    second.load_state_dict(snapshots.decode(json.loads(json.dumps(tree)), table))
    assert second.other is inner and inner._count == 7
    assert inner.other["flags"].dtype == bool
    for before, after in zip(first.steps, second.steps, strict=True):
        assert before.size == after.size and np.array_equal(before.change, after.change)
