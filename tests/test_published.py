"""The published cases and the 3D demos, at full size. docs/validation.md reports them."""

import json

import numpy as np
import pytest

import rbtofe
from rbtofe.problem.model import build_model
from rbtofe.results.summary import named_entries

from support import ROOT, cli

DEMOS = ROOT / "demos"


def report(name, summary):
    """Print a row for the manual, and return each limit's verified P_f over its target."""
    aimed = [each for each in named_entries(summary).values() if each["target_pf"]]
    ratios = [each["verified"]["pf"] / each["target_pf"] for each in aimed]
    weight = summary["volume_fraction"] * summary["cells"]
    print(
        f"\n{name}: {summary['status']} in {summary['iterations']}, {summary['dofs']} unknowns, "
        f"fraction {summary['volume_fraction']:.4f}, weight {weight:.0f}, "
        f"P_f/target {np.round(ratios, 4)}, {summary['seconds']:.0f} s"
    )
    return ratios


@pytest.mark.parametrize(
    ("demo", "overrides", "published"),
    [
        ("clark-two-loads", {}, 2305),
        ("clark-two-loads", {"optimize.method": "ria"}, 2305),
        ("clark-deflection", {}, 2833),
        pytest.param("clark-two-loads", {"random.F1.std": 20}, 2547, marks=pytest.mark.full),
        pytest.param(
            "clark-two-loads",
            {"random.F1.std": 20, "optimize.method": "ria"},
            2547,
            marks=pytest.mark.full,
        ),
        pytest.param("clark-deflection", {"limit.tip.beta": 4}, 3265, marks=pytest.mark.full),
    ],
)
def test_clarks_cantilevers_are_no_heavier_than_published(demo, overrides, published):
    summary = rbtofe.optimize(rbtofe.load(DEMOS / f"{demo}.toml", overrides)).summary
    assert report(f"{demo} {overrides}", summary) == pytest.approx([1], abs=0.02)
    assert summary["status"] == "converged"
    assert summary["volume_fraction"] * 6912 <= published


@pytest.mark.full
def test_the_five_first_order_formulations_end_at_one_weight():
    volumes = []
    for method in ("ria", "pma", "sora", "single-loop", "sml"):
        problem = rbtofe.load(DEMOS / "clark-two-loads.toml", {"optimize.method": method})
        summary = rbtofe.optimize(problem).summary
        assert report(f"clark-two-loads by {method}", summary) == pytest.approx([1], abs=0.02)
        volumes.append(summary["volume"])
    assert max(volumes) < 1.02 * min(volumes)


@pytest.mark.parametrize("lopsided", [False, True])
def test_rozvany_and_maute_gives_the_symmetric_two_bar_truss(lopsided, monkeypatch):
    problem = rbtofe.load(DEMOS / "rozvany-maute.toml")
    if lopsided:
        model = build_model(problem._comm, problem._spec, DEMOS)
        start = 0.45 + 0.1 * model.structure.domain.midpoints[:, 0] / 3
        monkeypatch.setattr("rbtofe.run.build_model", lambda *_: model)
        monkeypatch.setattr("rbtofe.optimization.loop.starting_value", lambda *_: (start, False))
    result = rbtofe.optimize(problem)
    assert report(f"rozvany-maute, {lopsided=}", result.summary) == pytest.approx([1], abs=0.02)
    assert len(result.summary["limits"]["stiffness"]["design_points"]) == 2

    x, y, _ = result.density.function_space.tabulate_dof_coordinates().T
    density = result.density.x.array[np.lexsort((x.round(6), y.round(6)))].reshape(48, 144)
    if not lopsided:
        assert np.abs(density - density[:, ::-1]).max() < 0.01
    rows, angles = np.arange(4, 36), []
    for half in (density[rows, 72:], density[rows, 71::-1]):
        assert np.all(np.sum(np.diff(half > 0.5, axis=1), axis=1) == 2)  # one leg in each row
        offsets = half @ np.arange(72) / half.sum(axis=1)
        angles.append(np.degrees(np.arctan(-np.polyfit(rows, offsets, 1)[0])))
    print(f"leg angles {np.round(angles, 1)}")
    assert angles == pytest.approx([35.85, 35.85], abs=2)
    assert abs(angles[0] - angles[1]) < 1


@pytest.mark.full
@pytest.mark.timeout(1900)
@pytest.mark.parametrize(("demo", "unknowns"), [("cantilever-3d", 200_000), ("lug", 10_000)])
def test_the_3d_demos_meet_their_targets_on_two_ranks(tmp_path, demo, unknowns):
    done = cli("run", DEMOS / f"{demo}.toml", "--out", tmp_path, ranks=2, timeout=1800)
    assert (done.returncode, done.stderr) == (0, "")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["solver"]) == ("converged", "multigrid")
    assert summary["dofs"] >= unknowns
    assert report(demo, summary) == pytest.approx([1] * len(summary["limits"]), abs=0.02)
