from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbtofe.geometry.sources import create_box
from rbtofe.solvers.forms import tabulate_elements
from rbtofe.solvers.kernels.bricks import BrickOperator
from rbtofe.solvers.kernels.elements import to_halves
from rbtofe.solvers.kernels.mirrored import mirror_table
from rbtofe.solvers.multigrid.grids import background_grids, first_spacing
from rbtofe.structures.elasticity import elasticity_form


@settings(max_examples=8)
@given(
    st.tuples(*[st.floats(0.2, 3)] * 3),
    st.floats(-0.5, 0.49),
    st.booleans(),
    st.sampled_from([0, 0.3, 0.7, 2]),
)
def test_the_product_is_the_sum_over_the_cells_that_are_kept(sides, poisson, isotropic, least):
    random = np.random.default_rng(1)
    domain = create_box(MPI.COMM_SELF, sides, [5, 3, 3])
    elements = tabulate_elements(elasticity_form(domain.mesh, poisson))
    if not isotropic:
        root = random.standard_normal((24, 24))
        elements = replace(elements, halves=to_halves((root @ root.T).reshape(1, 8, 3, 8, 3)))
    matrix, cells, points = elements.matrix(0), elements.cell_nodes, domain.coordinates
    assert (mirror_table(matrix) is not None) == isotropic

    spacing = first_spacing(domain.comm, points, cells)
    grid = next(background_grids(domain.comm, points, np.ones(len(points), bool), spacing))
    operator = BrickOperator(elements, np.zeros(points.shape, bool), grid)
    operator.update(scales := random.random(len(cells)))
    operator.skip_below(least)
    x = np.pad(random.standard_normal((2, *points.shape)), ((0, 0), (0, 0), (0, 1)))
    expected = np.zeros_like(x)
    for nodes, scale in zip(cells, scales * (scales >= least), strict=True):
        expected[:, nodes, :3] -= scale * (x[:, nodes, :3].reshape(2, 24) @ matrix).reshape(2, 8, 3)
    for dtype, error in ((np.float64, 1e-13), (np.float32, 1e-5)):
        y = np.zeros(x.shape, dtype)
        operator.subtract_product(x.astype(dtype), y)
        assert y[..., :3] == pytest.approx(expected[..., :3], abs=error * np.abs(matrix).sum())
