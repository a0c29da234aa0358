"""The closed loop, from a design to a part on its target."""

import json
import shutil

import numpy as np
import pytest
import pyvista

import rbtofe
from rbtofe.optimization.stopping import StoppingCriterion

from calculix import Solid, bore_error, in_plane, near_axis, survey
from support import ROOT, beam, needs_calculix, normal, read_stl, write

SAMPLES = ROOT / "tests" / "formats" / "1"
SIDE = {"on": {"y": 1, "x": [0.9, 1.2]}, "force": [1, 0], "scale": "G"}


def plate(**overrides):
    tables = beam(domain={"box": [2, 1], "cells": [36, 18]}, output={}, design={})
    tables["verify"] = {"buckling": False}  # a unit force on a unit modulus
    tables["load"] = [{"on": {"x": 2, "y": [0.37, 0.63]}, "force": [0, -1], "scale": "F"}]
    tables["limit"]["stiffness"]["max"] = 200
    return rbtofe.load(tables, {key.replace("__", "."): value for key, value in overrides.items()})


@pytest.mark.ranks
@pytest.mark.slow
def test_the_part_ends_on_its_target_also_when_resumed_and_is_assessed_again(folder):
    first = rbtofe.optimize(plate()).summary
    entry = first["limits"]["stiffness"]
    assert (first["status"], first["basis"], first["verdict"]) == ("converged", "fitted", "met")
    # With one normal load, the compliance at the target is that at the mean times (1 + 3 × 0.2)².
    assert 0.97 < entry["at_mean"] * 1.6**2 / 200 < 1 - entry["mesh_error"]
    assert first["fitted"]["thinnest"] > 0.8 * first["problem"]["design"]["min_size"]

    # An interruption skips its own iteration's correction, so this one falls between two.
    stop = (first["iterations"] - 15) // 5 * 5 + 3
    cut = rbtofe.optimize(plate(), folder, callback=lambda row: row.number == stop).summary
    assert (cut["status"], cut["verdict"]) == ("interrupted", "unproven")
    resumed = rbtofe.optimize(plate(), folder, resume=True).summary
    assert resumed["iterations"] == first["iterations"]
    assert resumed["volume"] == pytest.approx(first["volume"], rel=2e-3)
    assert read_stl(folder / "design.stl") == pytest.approx(resumed["fitted"]["volume"], rel=1e-5)
    again = rbtofe.assess(plate(), folder).summary["limits"]["stiffness"]
    assert again["at_mean"] == pytest.approx(resumed["limits"]["stiffness"]["at_mean"], rel=1e-5)


@pytest.mark.full
def test_a_system_is_met_on_the_part():
    load = [*plate().tables["load"], SIDE]
    probe = {"response": "displacement", "on": SIDE["on"], "direction": [1, 0], "max": 22}
    problem = plate(
        load=load,
        random__G=normal(0, 0.4),
        limit__side=probe,
        limit__stiffness__beta=None,
        system={"pf": 0.01},
    )
    summary = rbtofe.optimize(problem).summary
    assert (summary["basis"], summary["verdict"]) == ("fitted", "met")
    assert 0.97 < summary["system"]["usage"] < 1
    assert 0.007 < summary["system"]["verified"]["pf"] < 0.01


@pytest.mark.full
def test_a_field_is_sampled_on_the_part():
    field = {"distribution": "lognormal", "mean": 1, "cov": 0.15, "length": 2, "terms": 6}
    problem = plate(
        field__E=field,
        material__young="E",
        optimize__check_samples=100,
        domain__cells=[24, 12],
        limit__stiffness__max=230,
    )
    summary = rbtofe.optimize(problem).summary
    entry = summary["limits"]["stiffness"]
    assert (summary["basis"], summary["verdict"], entry["verified"]["solves"] > 100) == (
        "fitted",
        "met",
        True,
    )
    assert 0.6 < entry["verified"]["pf"] / entry["target_pf"] < 1.05


@pytest.mark.slow
def test_a_bound_on_the_volume_holds_for_the_part_and_a_void_stays_empty(tmp_path):
    hole = {"sphere": {"center": [0.8, 0.9], "radius": 0.25}}
    problem = plate(
        optimize={"minimize": "compliance", "volume_fraction": 0.5}, limit=None, design__void=[hole]
    )
    summary = rbtofe.optimize(problem, tmp_path).summary
    assert (summary["basis"], summary["met"]) == ("fitted", True)
    assert 0.985 < read_stl(tmp_path / "design.stl") <= 1
    points = pyvista.read(tmp_path / "design.stl").points[:, :2]
    assert np.linalg.norm(points - [0.8, 0.9], axis=1).min() > 0.249


@pytest.mark.ranks
@pytest.mark.slow
def test_a_mesher_that_fails_leaves_the_design_and_the_cause(folder, monkeypatch):
    def crash(*_, **__):
        raise ChildProcessError("exit status -11.")

    monkeypatch.setattr("rbtofe.part.meshing.call_isolated", crash)
    summary = rbtofe.optimize(plate(optimize__max_iterations=8), folder).summary
    assert (summary["verdict"], summary["met"], summary["basis"]) == ("unproven", False, "cells")
    assert "Mmg could not mesh the part (exit status -11.)" in summary["reason"]
    assert summary["limits"]["stiffness"]["verdict"] == "unproven"
    assert all((folder / name).exists() for name in ("design.vtu", "summary.json", "report.html"))


def stored(name):
    return json.loads((SAMPLES / f"{name}.json").read_text())


@pytest.mark.slow
def test_a_released_run_on_a_drawn_geometry_resumes_and_opens_on_its_tetrahedra(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(SAMPLES)
    sample, rows = stored("checkpoints")["tetrahedra"], []
    shutil.copy(SAMPLES / "checkpoint-tetrahedra.bin", tmp_path / "checkpoint.bin")
    problem = rbtofe.load(sample["problem"])
    for _ in range(2):  # the second time from a checkpoint of today
        summary = rbtofe.optimize(
            problem, tmp_path, resume=True, callback=lambda row: rows.append(row) or True
        ).summary
    assert [(row.number, row.volume_fraction) for row in rows] == [
        pytest.approx(tuple(each), rel=1e-3) for each in sample["next"]
    ]
    again = rbtofe.assess(
        rbtofe.load(sample["problem"], {"verify.fitted": False}), tmp_path
    ).summary
    assert (again["cells"], again["volume"]) == (sample["cells"], pytest.approx(summary["volume"]))


def test_a_stored_part_and_its_checkpoint_open(tmp_path, caplog):
    sample, rows = stored("checkpoints")["part"], []
    problem = rbtofe.load(sample["problem"])
    summary = rbtofe.assess(problem, SAMPLES / "part").summary
    assert summary["limits"]["stiffness"]["at_mean"] == pytest.approx(sample["at_mean"], rel=1e-3)
    shutil.copy(SAMPLES / "part" / "checkpoint.bin", tmp_path)
    rbtofe.optimize(
        problem, tmp_path, resume=True, callback=lambda row: rows.append(row) or len(rows) == 2
    )
    assert [(row.number, row.levels["stiffness"]) for row in rows] == [
        pytest.approx(tuple(each), rel=1e-3) for each in sample["next"]
    ]
    assert "follow their regions more exactly" in caplog.text  # it had loaded whole cells


@needs_calculix
@pytest.mark.slow
def test_calculix_agrees_on_a_fresh_mesh_of_a_3d_part(tmp_path):
    text = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 40, 5, 20};'
    text += "Cylinder(2) = {32, 0, 10, 0, 5, 0, 4};"
    text += "BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }\n"
    bore = {"cylinder": {"start": [32, 0, 10], "end": [32, 5, 10], "radius": 4}}
    tables = beam(
        domain={"geometry": str(write(tmp_path / "eye.geo", text)), "size": 1.7},
        output={},
        design={},
        verify={"buckling": False},
    )
    tables["load"] = [{"on": bore, "force": [0, 0, -1], "scale": "F"}]
    summary = rbtofe.optimize(rbtofe.load(tables, {"limit.stiffness.max": 19}), tmp_path).summary
    entry, stl, eye = summary["limits"]["stiffness"], tmp_path / "design.stl", (1, [[32, 0, 10]], 4)
    assert (summary["verdict"], summary["volume_fraction"] < 0.7) == ("met", True)
    solid = Solid.from_stl(stl)
    forces = np.outer(solid.face_shares(near_axis(*eye)), [0, 0, -1])
    compliance = np.sum(forces * solid.solve(1, 0.3, in_plane(0, 0), [forces])[0][0])
    assert compliance == pytest.approx(entry["at_mean"], rel=0.015)
    assert 0.97 < compliance * 1.6**2 / 19 < 1
    seen = survey(stl)
    assert (seen["shells"], seen["open"], seen["sharp"] < 0.01) == (1, 0, True)
    assert seen["thinnest"] > 0.8 * summary["problem"]["design"]["min_size"]
    assert bore_error(stl, *eye) < 0.005


def test_a_load_inside_the_material_and_a_priced_volume_under_a_loose_bound():
    inner = {"on": {"x": [1.6, 1.8], "y": [0.4, 0.6]}, "body": [0, -25], "scale": "F"}
    goal = {
        "minimize": "compliance",
        "mass_weight": 100,
        "volume_fraction": 0.9,
        "max_iterations": 60,
    }
    summary = rbtofe.optimize(plate(load=[inner], optimize=goal, limit=None)).summary
    assert (summary["basis"], summary["met"], summary["volume_fraction"] < 0.7) == (
        "fitted",
        True,
        True,
    )


@pytest.mark.parametrize(
    ("merits", "stalls"),
    [
        ([5, 4, 3, 2, 1, 5], True),  # the correction has undone all
        ([50, 40, 30, 20, 10, 15], False),  # most of the gain was real
        ([0.5, 0.4, 0.3, 0.2, 0.1, 0], False),  # nothing was undone
        ([2, 1, 5], False),  # too early to tell
    ],
)
def test_a_correction_that_undoes_the_gain_ends_the_run(merits, stalls):
    stopping = StoppingCriterion(300, 1e-9, True, gain=0.01)
    for merit in merits:
        stopping.status(np.exp(merit / 1000), *np.zeros((3, 1)))
    stopping.stall_if_set_back(5)
    assert stopping.final == stalls
