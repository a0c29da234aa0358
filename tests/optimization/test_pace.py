"""What a large run saves: the stop by the gain to come, loose solves and the coarse start."""

import csv
from dataclasses import replace
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbtofe
from rbtofe.optimization.stopping import StoppingCriterion, gain_to_come
from rbtofe.problem import pace
from rbtofe.solvers.linear import LinearSolver

from support import WORLD, beam

BEAM = {
    "domain.cells": [32, 16],
    "design.filter_radius": 0.25,
    "output.vtu": False,
}
MULTIGRID = {"solver.method": "multigrid"}


@pytest.fixture(autouse=True)
def small_counts_as_large(monkeypatch):
    monkeypatch.setattr(pace, "SETTINGS", replace(pace.SETTINGS, large_unknowns=0))
    monkeypatch.setattr("rbtofe.delivery.write_design", lambda *_: None)
    monkeypatch.setattr("rbtofe.delivery.write_presentation", lambda *_: None)


def run(overrides=None, stop=None, folder=None, comm=WORLD, **options):
    rows = []
    problem = rbtofe.load(beam(), BEAM | (overrides or {}), comm=comm)
    result = rbtofe.optimize(
        problem, folder, callback=lambda row: rows.append(row) or row.number == stop, **options
    )
    return result.summary, rows


def steps_until_converged(objectives, **options):
    stopping, none = StoppingCriterion(500, 0.0, False, **options), np.empty(0)
    for number, objective in enumerate(objectives, 1):
        if stopping.status(objective, none, none, none) == "converged":
            return number
    return None


@given(st.floats(0.5, 0.98), st.floats(1e-3, 1))
def test_the_gain_to_come_is_at_least_what_is_left_of_a_geometric_series(ratio, size):
    left = size * ratio ** np.arange(9)
    assert gain_to_come(3 + left) >= 0.999 * left[-1]


def test_a_run_stops_once_less_than_the_gain_is_left_and_not_long_after():
    left = 0.5 * 0.95 ** np.arange(400)
    stopped = steps_until_converged(np.exp(left), gain=1e-3)
    assert 0.5e-3 < left[stopped - 1] < 1e-3


def test_neither_a_steady_creep_nor_an_oscillation_is_a_stall():
    steps = np.arange(400)
    assert steps_until_converged(np.exp(-1e-4 * steps), gain=1e-3) is None
    assert steps_until_converged(1 + 1e-3 * (steps % 2), gain=1e-3) is None


def test_a_stall_on_the_coarse_grid_has_to_be_repeated_on_the_fine_one():
    fine = steps_until_converged(np.ones(99), gain=1e-3)
    assert steps_until_converged(np.ones(99), gain=1e-3, stage_gain=1e-3, coarse=True) == 2 * fine


@pytest.mark.slow
def test_a_paced_run_ends_on_its_target_near_the_optimum_of_a_patient_one():
    summary, rows = run(MULTIGRID)
    stated = {"optimize.tolerance": 1e-5, "optimize.coarse_start": False}
    patient, all_rows = run(stated)
    assert summary["status"] == patient["status"] == "converged"
    assert summary["volume"] == pytest.approx(patient["volume"], rel=0.005)
    limit = summary["limits"]["stiffness"]
    assert limit["verified"]["pf"] == pytest.approx(limit["target_pf"], rel=0.02)
    coarse = [row.number for row in rows if row.coarse]
    assert coarse == list(range(2, 2 + summary["coarse_iterations"]))
    assert 5 < coarse[-1] < len(rows) - 5 < len(all_rows)
    # A stated tolerance is waited for.
    windows = np.lib.stride_tricks.sliding_window_view([row.objective for row in all_rows], 11)
    assert np.any(np.ptp(windows, axis=1) <= 1e-5 * windows[:, -1])


@pytest.mark.parametrize(("stated", "loosens"), [({}, True), ({"solver.rtol": 1e-5}, False)])
def test_solves_are_loose_only_between_the_first_and_final_ones(stated, loosens, monkeypatch):
    slacks, solve = [], LinearSolver.solve
    monkeypatch.setattr(
        LinearSolver,
        "solve",
        lambda self, *given, **named: slacks.append(self.slack) or solve(self, *given, **named),
    )
    run(MULTIGRID | stated | {"optimize.max_iterations": 12})
    # The solid part and the first design come first, and the last design and the check last.
    assert slacks[:2] == slacks[-2:] == [1, 1]
    assert (min(slacks[2:6]) > 100) if loosens else (max(slacks) == 1)


def test_a_loose_search_for_the_threshold_finds_the_part_of_an_exact_one():
    overrides = MULTIGRID | {"output.part": True, "optimize.max_iterations": 12}
    loosen = LinearSolver.loosened
    with patch("rbtofe.problem.setup.search_slack", return_value=1.0):
        exact = run(overrides)[0]
    with patch.object(LinearSolver, "loosened", autospec=True, side_effect=loosen) as loosened:
        loose = run(overrides)[0]
    assert loosened.call_args.args[1] == pytest.approx(100)
    assert loose["solid"]["volume"] == exact["solid"]["volume"]
    found, wanted = (each["solid"]["limits"]["stiffness"]["verified"] for each in (loose, exact))
    assert found["pf"] == pytest.approx(wanted["pf"], rel=1e-4)


SLOT = {"design.void": [{"x": [0.25, 2], "y": [0.44, 0.5]}], "limit.stiffness.max": 2500}


@pytest.mark.parametrize(
    "overrides",
    [
        {"optimize.coarse_start": False},
        {"optimize.max_iterations": 40},
        {"design.initial": 0.8},
        {"domain.cell_type": "triangle"},
        SLOT,
        {"support": [{"at": [0.0625, 0]}, {"at": [0.5625, 0], "fix": ["y"]}]}
        | {"limit.stiffness.max": 2500},
    ],
)
def test_the_coarse_start_is_left_out(overrides):
    summary, rows = run(overrides, stop=2)
    assert len(rows) == 2 and summary["coarse_iterations"] == 0 and not summary["warnings"]


@pytest.mark.ranks
def test_a_run_interrupted_on_the_coarse_grid_resumes_there_on_any_ranks(folder, monkeypatch):
    monkeypatch.setattr("rbtofe.results.checkpoint._BLOCK_BYTES", 5000)
    _, whole = run(stop=7)
    if WORLD.rank == 0:
        cut, rows = run(None, 4, folder, MPI.COMM_SELF)
        assert cut["status"] == "interrupted" and rows[-1].coarse
    WORLD.barrier()
    summary, rows = run(None, 7, folder, resume=True)
    assert [row.number for row in rows if row.coarse] == [5, 6, 7]
    assert summary["coarse_iterations"] == 6
    with (folder / "history.csv").open() as file:
        objectives = [float(row["objective"]) for row in csv.DictReader(file)]
    assert objectives == pytest.approx([row.objective for row in whole], rel=1e-6)


def test_a_run_resumed_with_a_small_budget_leaves_the_coarse_grid(tmp_path):
    run(stop=3, folder=tmp_path)
    _, rows = run({"optimize.max_iterations": 40}, 4, tmp_path, resume=True)
    assert [(row.number, row.coarse) for row in rows] == [(4, False)]
