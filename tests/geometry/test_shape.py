"""Simplices, the true shape, and the exact shares of bricks."""

from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import spatial

from rbtofe.geometry.clipping import enclosed_shares
from rbtofe.geometry.mesh_shape import shape_of_mesh
from rbtofe.geometry.rays import encloses, spans_across
from rbtofe.geometry.selecting import select
from rbtofe.geometry.simplices import area_vectors, edges_of, measures
from rbtofe.geometry.sources import create_box

from support import CELL_TYPES, box


def meshed(cell_type):
    table = box(cell_type)
    return shape_of_mesh(create_box(MPI.COMM_SELF, table["box"], table["cells"], cell_type))


def hull(points):
    """Qhull's facets of some points, turned outwards, and its volume."""
    found = spatial.ConvexHull(points)
    facets = found.simplices.copy()
    wrong = np.sum(area_vectors(points, facets) * found.equations[:, :-1], axis=1) < 0
    facets[wrong] = facets[wrong, ::-1]
    return found, facets


@given(st.integers(0, 10**6), st.booleans())
def test_the_shares_of_the_bricks_add_up_to_qhulls_volume(seed, on_planes):
    points = np.random.default_rng(seed).uniform(0, [5, 4, 6], (14, 3))
    points = points.round() if on_planes else points
    found, facets = hull(points)
    shares = enclosed_shares(points[facets], np.array([5, 4, 6]))
    corners = (
        np.indices((5, 4, 6)).reshape(3, -1).T[:, None] + np.indices((2, 2, 2)).reshape(3, -1).T
    )
    heights = corners @ found.equations[:, :3].T + found.equations[:, 3]
    assert shares.sum() == pytest.approx(found.volume, rel=1e-9)
    assert shares.ravel()[(heights < 1e-9).all(axis=(1, 2))] == pytest.approx(1)
    assert shares.ravel()[(heights > -1e-9).all(axis=1).any(axis=1)] == pytest.approx(0, abs=1e-9)


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_a_closed_surface_encloses_what_qhull_says(seed, dim):
    rng = np.random.default_rng(seed)
    points, asked = 1e3 + rng.normal(size=(20, dim)), 1e3 + rng.normal(size=(300, dim))
    found, facets = hull(points)
    inside = (asked @ found.equations[:, :-1].T + found.equations[:, -1]).max(axis=1) < 0
    assert np.array_equal(encloses(points[facets], asked), inside)
    with mock.patch("rbtofe.geometry.rays._crosses_oddly", signatures=[]):  # not loaded yet
        assert np.array_equal(encloses(points[facets], asked[:50]), inside[:50])


@given(st.sampled_from(CELL_TYPES), st.integers(0, 10**6))
def test_halving_any_edges_leaves_no_crack_and_keeps_the_faces(cell_type, seed):
    shape, mesh = meshed(cell_type)
    rng = np.random.default_rng(seed)
    for _ in range(2):
        edges = edges_of(mesh.cells)
        mesh = mesh.halved(edges[rng.random(len(edges)) < 0.1])
    sizes = measures(mesh.points, mesh.cells)
    again = mesh.keeping(sizes > 0)
    assert (sizes.sum(), shape.measure()) == pytest.approx((2, 2))
    assert (len(again.cells), len(again.facets)) == (len(mesh.cells), len(mesh.facets))
    assert set(again.faces) == set(range(1, 2 * mesh.dim + 1))


@given(st.floats(0.3, 0.9), st.floats(1.2, 1.9), st.floats(0.25, 0.45))
def test_a_region_takes_its_own_share_of_a_face(low, high, radius):
    shape = meshed("tetrahedron")[0]
    disc = {"sphere": {"center": [low + 0.2, 0.5, 1], "radius": radius}}
    for selector, area in (({"x": [low, high]}, high - low), (disc, np.pi * radius**2)):
        surface = select(shape, 0.3, {"z": [1, 1]} | selector).surface()
        found = area_vectors(surface.points, surface.facets)[:, 2].sum()
        assert found == pytest.approx(area, rel=0.006 if selector is disc else 1e-3)


@pytest.mark.parametrize("cell_type", ["triangle", "hexahedron"])
def test_rays_measure_a_wall(cell_type):
    shape = meshed(cell_type)[0]
    widths = spans_across(shape.fine.points, shape.boundary, -1, 100)[1]
    assert set(widths.round(9)) == {1, 2}


@pytest.mark.parametrize(
    ("selector", "dim", "size"),
    [
        ({"x": [0.5, 1.5], "y": [0.3, 0.7], "z": [0, 0.5]}, 3, 0.2),
        ({"x": [0.5, 1.5], "y": [0.3, 0.7], "z": [0.2, 0.7]}, 3, 0.2),
        (
            {"cylinder": {"start": [1, 0.5, 0], "end": [1, 0.5, 0.5], "radius": 0.3}},
            3,
            0.045 * np.pi,
        ),
        ({"x": [0.5, 1.5], "z": [-1, 0.001]}, 2, None),
    ],
)
def test_a_region_with_depth_is_a_volume_however_it_meets_the_surface(selector, dim, size):
    region = select(meshed("tetrahedron")[0], 0.3, selector)
    assert region.dim == dim
    assert size is None or region.samples(14)[1] == pytest.approx(size, rel=0.01)
