import re
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import pyvista
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from rbtofe.results import charts, vtu
from rbtofe.results.raster import Canvas
from rbtofe.structures.gathered import GatheredDesign

NUMBERS = st.floats(-1e12, 1e12, allow_subnormal=False).map(lambda x: round(x, 20))


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_the_nearer_triangle_and_line_show_whichever_is_drawn_first(order, tmp_path):
    far, near = [[0, 0, 1], [40, 0, 1], [0, 20, 1]], [[0, 0, 2], [0, 10, 2], [20, 0, 2]]
    canvas = Canvas(40, 20)
    shades = np.array([[0.5] * 3, [0] * 3])
    canvas.fill(np.array([far, near], float)[order], shades[order], (200, 0, 0))
    canvas.save(tmp_path / "plain.png")
    canvas.trace(np.array([[[0, 4, 1], [40, 4, 1]]], float))
    canvas.save(tmp_path / "lined.png")
    plain, lined = (np.array(Image.open(tmp_path / f"{name}.png")) for name in ("plain", "lined"))
    assert 1 - plain[..., 1].mean() / 255 == pytest.approx(0.5, abs=0.01)
    assert [plain[1, column].tolist() for column in (2, 25)] == [[0, 0, 0], [100, 0, 0]]
    assert [lined[4, column, 1] for column in (2, 20, 38)] == [0, 128, 128]


@pytest.mark.parametrize("block", [8, 96, 2**20])
def test_vtk_and_meshio_read_a_design_back(block, tmp_path, monkeypatch):
    monkeypatch.setattr(vtu, "_BLOCK", block)
    random = np.random.default_rng(0)
    points, density = random.random((30, 3)), random.random(9)
    cells = np.array([random.permutation(30)[:4] for _ in density])
    path = tmp_path / "design.vtu"
    vtu.write_design_vtu(path, GatheredDesign("tetrahedron", points, cells, {"density": density}))
    grid, mesh = pyvista.read(path), meshio.read(path)
    assert grid.field_data["rbtofe_format"].tolist() == [1]
    assert (grid.compute_cell_sizes().cell_data["Volume"] > 0).all()
    assert np.array_equal(grid.points, points)
    assert np.array_equal(grid.active_scalars, density)
    assert np.array_equal(np.sort(mesh.cells_dict["tetra"]), np.sort(cells))
    assert np.array_equal(mesh.cell_data["density"][0], density)


@given(st.lists(NUMBERS, min_size=1, max_size=30), NUMBERS)
def test_any_numbers_make_charts_that_stay_in_their_frame(values, bound):
    values = np.array(values)
    limit = np.full(len(values), bound)
    for chart in (charts.convergence("<a>", values), charts.distribution("<a>", values, limit)):
        root = ElementTree.fromstring(chart)
        assert "<a>" in [text.text for text in root.iter("text")]
        for line in root.iter("polyline"):
            places = np.array(re.split("[ ,]", line.get("points")), float).reshape(-1, 2)
            assert ((places > 0) & (places < [520, 280])).all()


def test_a_history_passes_its_ticks_at_their_values():
    root = ElementTree.fromstring(charts.convergence("volume", np.array([30.0, 20, 10])))
    rows = {text.text: float(text.get("y")) - 4 for text in root.iter("text")}
    points = next(root.iter("polyline")).get("points").split()
    assert [float(point.split(",")[1]) for point in points] == pytest.approx(
        [rows["30"], rows["20"], rows["10"]]
    )


def test_a_chart_leaves_out_what_is_not_finite():
    ElementTree.fromstring(charts.convergence("volume", np.array([np.nan, 2, 1, np.inf])))
    assert charts.convergence("volume", np.array([np.nan])) == ""
