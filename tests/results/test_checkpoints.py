import csv
import errno
import json
import shutil

from mpi4py import MPI

import numpy as np
import pytest

import rbtofe

from support import ROOT, WORLD, beam, normal

SMALL = {
    "domain.cells": [12, 6],
    "design.filter_radius": 0.25,
    "output.vtu": False,
    "optimize.max_iterations": 16,
}
FIELD = {"distribution": "lognormal", "mean": 1, "cov": 0.2, "length": 2, "terms": 5}
TWO = {
    "random.G": normal(0, 0.3),
    "load": [
        {"at": [2, 0.5], "force": [0, -1], "scale": "F"},
        {"at": [1, 1], "force": [1, 0], "scale": "G"},
    ],
}
PROBE = {"response": "displacement", "at": [1, 1], "direction": [1, 0], "max": 40}
SYSTEM = TWO | {"limit.side": PROBE, "limit.stiffness.beta": None, "system": {"pf": 0.01}}
CASES = {
    "auto": TWO | {"design.solid": [{"y": 1}]},
    "ria": TWO | {"optimize.method": "ria"},
    "sora": TWO | {"optimize.method": "sora"},
    "system": SYSTEM | {"optimize.method": "single-loop"},
    "projection": {"design.projection": True, "design.resolution": 2, "design.mirror": "y"},
    "truss": TWO | {"truss": {"nodes": [5, 3]}},
    "field": {"field.E": FIELD, "material.young": "E", "optimize.check_samples": 10},
    "sgd": TWO
    | {
        "optimize.method": "sgd",
        "optimize.minimize": "compliance",
        "optimize.mass_weight": 50,
        "sgd.interval": 5,
    },
    "exponential": {"optimize.method": "sgd", "sgd.gradient": "exponential"},
}


def run(folder, overrides=None, stop=None, comm=WORLD, **options):
    problem = rbtofe.load(beam(), SMALL | (overrides or {}), comm=comm)
    return rbtofe.optimize(
        problem, folder, callback=lambda row: row.number == stop, **options
    ).summary


def history(folder):
    with (folder / "history.csv").open() as file:
        return np.array(
            [
                [row["iteration"], row["objective"], row["stiffness"]]
                for row in csv.DictReader(file)
            ],
            float,
        )


@pytest.fixture(autouse=True)
def numbers_alone(monkeypatch):
    monkeypatch.setattr("rbtofe.delivery.write_design", lambda *_: None)
    monkeypatch.setattr("rbtofe.delivery.write_presentation", lambda *_: None)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.ranks] * (case not in ("ria", "sora", "sgd")))
        for case in CASES
    ],
)
@pytest.mark.slow
def test_a_run_of_one_rank_resumed_on_all_ends_as_the_whole_one(case, folder):
    whole = run(folder / "whole", CASES[case])
    if WORLD.rank == 0:
        assert run(folder / "cut", CASES[case], 7, MPI.COMM_SELF)["status"] == "interrupted"
    WORLD.barrier()
    run(folder / "cut", CASES[case], 9, resume=True)
    resumed = run(folder / "cut", CASES[case], resume=True)
    assert history(folder / "cut") == pytest.approx(
        history(folder / "whole"), rel=1e-4 if case == "field" else 1e-6
    )
    assert (resumed["status"], resumed["iterations"]) == (whole["status"], whole["iterations"])


def test_a_higher_budget_goes_on_as_if_it_had_been_there(tmp_path):
    longer = {"optimize.max_iterations": 30, "title": "longer"}
    run(tmp_path / "whole", longer, resume=True)
    run(tmp_path / "cut")
    run(tmp_path / "cut", longer, resume=True)
    assert history(tmp_path / "cut") == pytest.approx(history(tmp_path / "whole"), rel=1e-9)


@pytest.mark.ranks
def test_another_problem_or_a_damaged_file_is_refused_unless_forced(folder):
    run(folder, stop=3)
    before = (folder / "checkpoint.bin").read_bytes()
    for overrides, words in (
        ({"random.F.std": 0.3}, "another random.F.std"),
        ({"domain.cells": [6, 12]}, "domain.cells"),
    ):
        with pytest.raises(rbtofe.InputError, match=words):
            run(folder, overrides, resume=True)
    with pytest.raises(rbtofe.InputError, match="--resume goes on"):
        run(folder)
    assert (folder / "checkpoint.bin").read_bytes() == before
    for damaged, words in (
        (before[:-99] + b"?" + before[-98:], "is damaged"),
        (before.replace(b"t 3", b"t 4", 1), "later version"),
    ):
        WORLD.barrier()
        if WORLD.rank == 0:
            (folder / "checkpoint.bin").write_bytes(damaged)
        with pytest.raises(rbtofe.InputError, match=words):
            run(folder, resume=True)
    assert (
        "starts afresh" in WORLD.bcast(run(folder, stop=2, resume=True, force=True)["warnings"])[0]
    )


def test_a_geometry_file_that_has_changed_is_refused(tmp_path):
    text = (ROOT / "meshes" / "plate.geo").read_text().replace("144", "12").replace("48", "4")
    overrides = {"domain": {"geometry": str(tmp_path / "a.geo")}}
    (tmp_path / "a.geo").write_text(text)
    run(tmp_path / "out", overrides | {"limit.stiffness.max": 900}, stop=2)
    (tmp_path / "a.geo").write_text(text.replace("length = 3", "length = 3.1"))
    with pytest.raises(rbtofe.InputError, match="another mesh"):
        run(tmp_path / "out", overrides | {"limit.stiffness.max": 900}, resume=True)


@pytest.mark.ranks
def test_a_full_disk_stops_every_rank_and_leaves_the_last_checkpoint(folder, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(folder, stop=3)
    before = (folder / "checkpoint.bin").read_bytes()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr("os.fsync", full)
        run(folder, resume=True)
    assert (folder / "checkpoint.bin").read_bytes() == before
    assert run(folder, resume=True)["iterations"] == len(history(folder)) == 16


@pytest.mark.parametrize(
    ("version", "case"),
    [
        *(("1", case) for case in ("system", "field", "sgd")),
        *(("2", case) for case in ("system", "field", "sgd", "truss", "stress")),
        *(("3", case) for case in ("system", "sgd", "stress")),
    ],
)
def test_stored_checkpoints_resume(version, case, tmp_path):
    samples, rows = ROOT / "tests" / "formats" / version, []
    stored = json.loads((samples / "checkpoints.json").read_text())[case]
    shutil.copy(samples / f"checkpoint-{case}.bin", tmp_path / "checkpoint.bin")
    problem = rbtofe.load(stored["problem"])
    rbtofe.optimize(
        problem, tmp_path, resume=True, callback=lambda row: rows.append(row) or len(rows) == 2
    )
    assert [(row.number, row.volume_fraction) for row in rows] == [
        pytest.approx(tuple(each), rel=1e-3) for each in stored["next"]
    ]


@pytest.mark.parametrize("fitted_first", [True, False])
def test_the_fitted_check_can_be_turned_on_or_off_on_resuming(fitted_first, build, tmp_path):
    """On an L, the fitted run doubles the stress at the inner corner, which must not outlive it."""
    ell = {
        "domain": {
            "geometry": str(ROOT / "meshes" / "ell.geo"),
            "parameters": {"side": 10, "leg": 4},
        },
        "support": [{"on": {"y": 10}}],
        "load": [{"on": {"x": 10}, "force": [0, -1], "scale": "F"}],
        "limit": {"yielding": {"response": "stress", "max": 20}},
        "design": {"projection": False},
        "output": {"vtu": False},
    }
    first, second = (ell | {"verify.fitted": on} for on in (fitted_first, not fitted_first))
    rbtofe.optimize(rbtofe.load(beam(), first), tmp_path, callback=lambda row: row.number == 2)
    problem = rbtofe.load(beam(), second)
    result = rbtofe.optimize(problem, tmp_path, resume=True, callback=lambda row: row.number == 3)
    model = build(beam(), second | {"verify.fitted": False})
    analysis = model.analyze(result.density.x.array, 1e-8, exact=True)
    plain = model.limits[0].response(analysis, model.variables.mean[None])[0]
    assert result.summary["limits"]["yielding"]["at_mean"] == pytest.approx(plain, rel=1e-6)
