import csv
import json

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import pyvista
from PIL import Image

import rbtofe
from rbtofe.common.isolated import call_isolated

from support import CELL_TYPES, ROOT, WORLD, beam, everything_random

SAMPLES = ROOT / "tests" / "formats" / "1"


@pytest.fixture
def no_opengl(monkeypatch):
    def fail(module, *arguments, **options):
        if module.endswith("pictures"):
            raise ChildProcessError("no EGL")
        return call_isolated(module, *arguments, **options)

    monkeypatch.setattr("rbtofe.results.writer.call_isolated", fail)


@pytest.mark.parametrize(
    "cell_type", [*CELL_TYPES[:3], pytest.param(CELL_TYPES[3], marks=pytest.mark.ranks)]
)
@pytest.mark.slow
def test_the_files_hold_the_design_even_without_opengl(cell_type, folder, no_opengl):
    overrides = {
        "optimize.max_iterations": 2,
        "design.initial": 0.9,
        "output.part": True,
        "limit": {"a": {"response": "compliance", "max": 200}},
    }
    problem = rbtofe.load(everything_random(cell_type), overrides | {"correlation": None})
    summary = rbtofe.optimize(problem, folder).summary
    assert json.loads((folder / "summary.json").read_text()) == summary
    with Image.open(folder / "design.png") as picture:
        assert 0.05 < (np.array(picture.convert("L")) < 250).mean() < 0.95

    grid = pyvista.read(folder / "design.vtu").compute_cell_sizes()
    sizes = grid.cell_data["Area" if cell_type in CELL_TYPES[:2] else "Volume"]
    assert sizes @ grid.cell_data["density"] == pytest.approx(summary["volume"])
    with dolfinx.io.XDMFFile(WORLD, folder / "design.xdmf", "r") as file:
        mesh = file.read_mesh()
    assert mesh.topology.index_map(mesh.topology.dim).size_global == summary["cells"]
    for comm in (WORLD, MPI.COMM_SELF):
        again = rbtofe.assess(rbtofe.load(problem.tables, comm=comm), folder).summary
        assert again["limits"]["a"]["at_mean"] == pytest.approx(summary["limits"]["a"]["at_mean"])


def test_the_history_grows_as_the_run_goes_and_names_stay_text(tmp_path, no_opengl):
    def count_rows(row):
        assert len((tmp_path / "history.csv").read_text().splitlines()) == row.number + 1

    limit = beam()["limit"]["stiffness"]
    tables = beam(limit=dict.fromkeys(["stiffness", "=1+1", "seconds"], limit))
    rbtofe.optimize(
        rbtofe.load(tables, {"optimize.max_iterations": 3}), tmp_path, callback=count_rows
    )
    rows = list(csv.DictReader((tmp_path / "history.csv").read_text().splitlines()))
    assert list(rows[0])[4:] == ["linear_solves", "stiffness", "limit.=1+1", "limit.seconds"]
    assert [row["iteration"] for row in rows] == ["1", "2", "3"]
    assert float(rows[0]["stiffness"]) == pytest.approx(250)


@pytest.mark.ranks
def test_a_result_is_kept_unless_forced_and_even_then_until_the_input_is_good(folder, no_opengl):
    rbtofe.assess(rbtofe.load(beam()), 1, out=folder)
    before = (folder / "summary.json").read_text()
    with pytest.raises(rbtofe.InputError, match="already holds a result"):
        rbtofe.optimize(rbtofe.load(beam()), folder)
    with pytest.raises(rbtofe.InputError, match="outside"):
        rbtofe.optimize(rbtofe.load(beam(), {"load.0.at": [9, 9]}), folder, force=True)
    with pytest.raises(rbtofe.InputError, match="cannot write"):
        rbtofe.optimize(rbtofe.load(beam()), folder / "summary.json" / "below")
    with pytest.raises(rbtofe.InputError, match="another domain"):
        rbtofe.assess(rbtofe.load(beam(), {"domain.box": [2, 2]}), folder)
    assert (folder / "summary.json").read_text() == before


def test_a_damaged_design_is_refused(tmp_path):
    (tmp_path / "design.vtu").write_bytes((SAMPLES / "design.vtu").read_bytes()[:900])
    with pytest.raises(rbtofe.InputError, match=r"--design: .*design\.vtu"):
        rbtofe.assess(rbtofe.load(SAMPLES / "problem.toml"), tmp_path)


@pytest.mark.parametrize("method", ["form", "sorm", "directional", "monte-carlo", "importance"])
def test_assess_by_any_method_is_checked_by_another(method):
    limit = rbtofe.assess(rbtofe.load(beam()), 0.6, method).summary["limits"]["stiffness"]
    assert limit["method"] == method != limit["verified"]["method"]
    assert limit["pf"] == pytest.approx(limit["verified"]["pf"], rel=0.015)
    assert limit["design_points"][0]["F"] == pytest.approx(np.sqrt(250 / limit["at_mean"]))


def test_files_of_format_1_open_and_mean_the_same():
    def shape(value):
        return {key: shape(item) for key, item in value.items()} if isinstance(value, dict) else 0

    def holds(ours, stored):
        return stored == 0 or all(key in ours and holds(ours[key], stored[key]) for key in stored)

    stored = json.loads((SAMPLES / "summary.json").read_text())
    for source in (SAMPLES / "problem.toml", stored["problem"]):
        summary = rbtofe.assess(rbtofe.load(source), SAMPLES).summary
        assert holds(shape(summary), shape(stored))
        assert summary["volume"] == pytest.approx(stored["volume"])
        for name, limit in stored["limits"].items():
            assert summary["limits"][name]["at_mean"] == pytest.approx(limit["at_mean"])
            assert summary["limits"][name]["pf"] == pytest.approx(limit["pf"], rel=0.01)


@pytest.mark.ranks
@pytest.mark.parametrize("cell_type", ["triangle", "hexahedron"])
def test_a_design_written_in_parallel_alone_is_assessed_on_any_ranks(cell_type, folder):
    overrides = {"optimize.max_iterations": 3, "output.vtu": False, "correlation": None}
    overrides["limit"] = {"a": {"response": "compliance", "max": 200}}
    problem = rbtofe.load(everything_random(cell_type), overrides)
    rows = []
    summary = rbtofe.optimize(problem, folder, callback=rows.append).summary
    assert not (folder / "design.vtu").exists()
    assert sum(summary["phases"].values()) == pytest.approx(sum(row.seconds for row in rows))
    for comm, design in ((WORLD, folder), (MPI.COMM_SELF, folder / "design.xdmf")):
        again = rbtofe.assess(rbtofe.load(problem.tables, comm=comm), design).summary
        assert again["limits"]["a"]["at_mean"] == pytest.approx(summary["limits"]["a"]["at_mean"])
    with pytest.raises(rbtofe.InputError, match="another domain"):
        rbtofe.assess(rbtofe.load(problem.tables, {"domain.box.0": 2.1}), folder)


def test_a_very_large_design_is_not_gathered_unless_asked(tmp_path, monkeypatch, no_opengl):
    monkeypatch.setattr("rbtofe.structures.continuum._MOST_GATHERED_CELLS", 100)
    summary = rbtofe.assess(rbtofe.load(beam()), 1, out=tmp_path).summary
    assert "output.vtu = true" in summary["warnings"][0]
    assert not (tmp_path / "design.vtu").exists()
    rbtofe.assess(rbtofe.load(beam(output={"vtu": True})), 1, out=tmp_path, force=True)
    assert (tmp_path / "design.vtu").exists()


def test_a_picture_that_needs_opengl_is_left_out_with_a_warning(tmp_path, no_opengl):
    overrides = {"optimize.max_iterations": 1, "output.part": False}
    problem = rbtofe.load(
        everything_random("hexahedron"),
        overrides | {"correlation": None, "limit": {"a": {"response": "compliance", "max": 200}}},
    )
    summary = rbtofe.optimize(problem, tmp_path).summary
    assert any("no design.png" in warning for warning in summary["warnings"])
    assert (tmp_path / "report.html").exists()
