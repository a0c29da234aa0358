"""The fresh mesh of a cut solid, and the spline that it lies on."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from scipy import ndimage, spatial

from rbtofe.geometry.intersections import crossing_facets
from rbtofe.geometry.mesh_shape import shape_of_mesh
from rbtofe.geometry.selecting import select
from rbtofe.geometry.simplices import Simplices, area_vectors, measures
from rbtofe.geometry.sources import create_box
from rbtofe.part.contour import Contour, qualities
from rbtofe.part.level_set import LevelSet, _spline
from rbtofe.part.meshing import RegionLayout, cut_part
from rbtofe.part.resurfacing import _coarsened


def test_the_compiled_spline_equals_scipys():
    rng = np.random.default_rng(0)
    coefficients = rng.normal(size=(7, 5, 6))
    places = rng.uniform(0, [6, 4, 5], (300, 3)).T
    expected = ndimage.map_coordinates(coefficients, places, mode="nearest", prefilter=False)
    assert _spline(coefficients, places) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("distance", "radius"), [(2.1, 1), (1.5, 1), (1, 0.2), (0, 0.9)])
def test_two_spheres_cross_just_along_the_circle_that_they_share(distance, radius):
    points = np.random.default_rng(1).normal(size=(600, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    facets = spatial.ConvexHull(points).simplices
    inward = np.sum(area_vectors(points, facets) * points[facets[:, 0]], axis=1) < 0
    facets[inward] = facets[inward, ::-1]
    second = radius * points + [distance, 0, 0]
    crossing = crossing_facets(np.vstack([points, second]), np.vstack([facets, facets + 600]))
    # A facet of the second crosses the first if the planes of that one's hull part its corners.
    planes = spatial.ConvexHull(points).equations
    inside = ((second @ planes[:, :3].T + planes[:, 3]).max(axis=1) < 0)[facets]
    parted = inside.any(axis=1) & ~inside.all(axis=1)
    assert crossing[len(facets) :][parted].all()
    assert parted.sum() <= crossing[len(facets) :].sum() <= 1.1 * parted.sum()
    assert crossing.any() == (abs(1 - radius) < distance < 1 + radius)


def refuse(*_, **__):
    raise ChildProcessError("exit status -11.")


@pytest.mark.slow
@pytest.mark.parametrize("failing", ["meshing", "resurfacing"])
def test_either_mesher_keeps_a_tube_and_a_patch_on_its_end(monkeypatch, failing):
    monkeypatch.setattr(f"rbtofe.part.{failing}.call_isolated", refuse)
    counts = (5, 16, 16)
    domain = create_box(MPI.COMM_SELF, counts, counts)
    (shape, background), centres = shape_of_mesh(domain), domain.midpoints
    radii = np.linalg.norm(centres[:, 1:] - 8, axis=1)
    level_set = LevelSet(centres, 0.5 + (radii - 3) * (6 - radii) / 10, 1.0, np.ones(3), 0)
    patch = select(shape, 1.0, {"x": [5, 5], "z": [8, 16]}, True)
    layout = RegionLayout([patch], np.array([[2, 8, 12.5]]))
    mesh = cut_part(Contour(shape, level_set), background, layout, 1.0, 60)
    ring = np.pi * (6**2 - 3**2)
    assert measures(mesh.points, mesh.cells).sum() == pytest.approx(5 * ring, rel=0.02)
    loaded = mesh.facets[patch.facets(mesh)]
    assert area_vectors(mesh.points, loaded).sum(axis=0) == pytest.approx(
        [ring / 2, 0, 0], rel=0.03, abs=1e-9
    )
    assert mesh.points[loaded][..., 2].min() == pytest.approx(8, abs=0.05)
    assert not crossing_facets(mesh.points, mesh.facets).any()
    assert qualities(mesh.points, mesh.cells).min() > 0.02


@pytest.mark.slow
def test_a_narrow_strip_between_two_borders_has_no_needles():
    lengths = (4, 16, 8)
    centres = create_box(MPI.COMM_SELF, lengths, lengths).midpoints
    shape, background = shape_of_mesh(create_box(MPI.COMM_SELF, lengths, (3, 7, 6)))
    level_set = LevelSet(centres, 0.5 + (centres[:, 2] - 4.3) / 10, 1.0, np.ones(3), 0)
    patch = select(shape, 1.0, {"x": [4, 4], "z": [4.45, 8]}, True)
    layout = RegionLayout([patch], np.array([[2, 8, 7]]))
    mesh = cut_part(Contour(shape, level_set), background, layout, 1.0, 60)
    sides = np.diff(mesh.points[mesh.facets[:, [0, 1, 2, 0]]], axis=1)
    sides /= np.linalg.norm(sides, axis=2, keepdims=True)
    cosines = -np.sum(sides * np.roll(sides, 1, axis=1), axis=2)
    assert np.degrees(np.arccos(cosines.max())) > 10


@pytest.mark.parametrize("radius", [0.5, 1, 2])
def test_a_round_patch_keeps_its_area_among_large_facets(radius):
    turns = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    circle = np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    points = np.vstack([radius * circle, [[0, 0, 0], [0, 0, -3]], 2 * radius * circle])
    ring, after = np.arange(64), np.roll(np.arange(64), -1)
    groups = (
        (ring, after, 64 + 0 * ring),
        (ring, 66 + ring, 66 + after),
        (ring, 66 + after, after),
        (66 + after, 66 + ring, 65 + 0 * ring),
    )
    facets = np.vstack([np.column_stack(corners) for corners in groups])
    cone = Simplices.surface(points, facets, np.repeat([4, 1, 1, 2], 64))
    contour = SimpleNamespace(shape=SimpleNamespace(sides=range(3)))
    coarse = _coarsened(contour, cone, np.full(len(points), 2.2))
    assert len(coarse.points) < len(points)
    area = area_vectors(coarse.points, coarse.facets[coarse.faces == 4])[:, 2].sum()
    assert area == pytest.approx(np.pi * radius**2, rel=0.007)
