import weakref

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbtofe import InputError
from rbtofe.geometry.box import _bisect
from rbtofe.geometry.regions import outer_facets, select_cells, select_region
from rbtofe.geometry.sources import create_box, read_domain
from rbtofe.structures.nodal_loads import nodal_measure

from support import CELL_TYPES, WORLD, box, dot, gathered, write

pytestmark = pytest.mark.ranks

STRUCTURED = "Transfinite Curve{:} = 3; Transfinite Surface{:}; Recombine Surface{:};"


def measure(domain, name):
    return dot(nodal_measure(domain, select_region(domain, name)), 1, domain.comm)


def grouped(cell_type):
    """Two unit cubes or squares, with a group of every dimension."""
    solid = cell_type in CELL_TYPES[2:]
    shape = "Box({}) = {{{}, 0, 0, 1, 1, 1}};" if solid else "Rectangle({}) = {{{}, 0, 0, 1, 1}};"
    return "\n".join(
        [
            f'SetFactory("OpenCASCADE"); {shape.format(1, 0)} {shape.format(2, 1)} Coherence;',
            "Mesh.MeshSizeMin = 0.6;",
            STRUCTURED * (cell_type in CELL_TYPES[1::2]),
            "Transfinite Volume{:};" * (cell_type == "hexahedron"),
            f'Physical {"Volume" if solid else "Surface"}("half") = {{2}};',
            'Physical Surface("wall") = Surface In BoundingBox{-.1, -.1, -.1, .1, 2, 2};' * solid,
            'Physical Curve("edge") = Curve In BoundingBox{1.9, -.1, -.1, 2.1, 1.1, .1};',
            'Physical Point("tip") = Point In BoundingBox{1.9, -.1, -.1, 2.1, .1, .1};\n',
        ]
    )


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_each_rank_makes_its_share_of_dolfinxs_box(cell_type):
    sides, counts = box(cell_type)["box"], box(cell_type)["cells"]
    domain = create_box(WORLD, sides, counts, cell_type)
    create = dolfinx.mesh.create_rectangle if len(sides) == 2 else dolfinx.mesh.create_box
    corners = [np.zeros(len(sides)), np.array(sides, float)]
    theirs = type(domain)(create(MPI.COMM_SELF, corners, counts, dolfinx.mesh.to_type(cell_type)))
    assert gathered(domain, domain.midpoints) == pytest.approx(gathered(theirs, theirs.midpoints))
    for each in (domain, theirs):
        geometry = each.mesh.geometry
        each.corners = gathered(each, geometry.input_global_indices[each.cell_nodes])
    assert np.array_equal(domain.corners, theirs.corners)
    owned = domain.coordinates[: domain.node_map.size_local]
    assert np.array_equal(domain.with_ghosts(owned), domain.coordinates)
    assert WORLD.allreduce(len(outer_facets(domain))) == len(outer_facets(theirs))
    finer = create_box(WORLD, sides, counts, cell_type, refine=1)
    assert finer.cell_count == domain.cell_count * 2**domain.dim


@given(st.lists(st.integers(1, 9), min_size=2, max_size=3), st.integers(1, 40))
def test_the_blocks_fill_the_box_and_leave_no_rank_empty(counts, ranks):
    ranks, covered = min(ranks, np.prod(counts)), np.zeros(counts)
    blocks = _bisect(np.zeros(len(counts), int), np.array(counts), ranks)
    for low, high in blocks:
        assert (low < high).all()
        covered[tuple(map(slice, low, high))] += 1
    assert len(blocks) == ranks
    assert (covered == 1).all()


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_refinement_conforms_keeps_groups_and_ignores_the_ranks(cell_type, folder):
    path = write(folder / "part.geo", grouped(cell_type))
    coarse, fine = read_domain(WORLD, path), read_domain(WORLD, path, refine=2)
    assert fine.mesh.topology.cell_name() == cell_type
    assert fine.cell_count == coarse.cell_count * 4**fine.dim
    assert fine.volume == pytest.approx(2)
    skins = [WORLD.allreduce(len(outer_facets(each))) for each in (coarse, fine)]
    assert skins[1] == skins[0] * 4 ** (fine.dim - 1)
    names = ["half", "edge", "tip", *["wall"] * (fine.dim == 3)]
    assert [measure(fine, name) for name in names] == pytest.approx([1] * len(names))
    assert np.array_equal(select_cells(fine, "half"), fine.midpoints[:, 0] > 1)
    if WORLD.size > 1:
        alone = read_domain(MPI.COMM_SELF, path, refine=2)
        numbers = [d.mesh.geometry.input_global_indices[d.cell_nodes] for d in (fine, alone)]
        assert np.array_equal(gathered(fine, numbers[0]), gathered(alone, numbers[1]))


def test_a_refinement_beyond_memory_is_refused(folder):
    with pytest.raises(InputError, match="would need about"):
        read_domain(WORLD, write(folder / "part.geo", grouped("tetrahedron")), refine=10)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_mesh_and_tags_that_dolfinx_wrote_are_read_and_refined(cell_type, folder):
    source = create_box(WORLD, box(cell_type)["box"], box(cell_type)["cells"], cell_type)
    mesh, dim = source.linked_mesh, source.dim
    wall = np.sort(select_region(source, {"x": (0, 0)}).entities).astype(np.int32)
    cells = np.arange(len(source.volumes), dtype=np.int32)
    tags = {
        "wall": (dim - 1, wall, np.full(len(wall), 7)),
        "parts": (dim, cells, 1 + (source.midpoints[:, 0] > 0.5)),
    }
    with dolfinx.io.XDMFFile(WORLD, folder / "first.xdmf", "w") as file:
        file.write_mesh(mesh)
        for name, (entity_dim, entities, values) in tags.items():
            marks = dolfinx.mesh.meshtags(mesh, entity_dim, entities, values.astype(np.int32))
            marks.name = name
            file.write_meshtags(marks, mesh.geometry)
    path = write(folder / "renamed.xdmf", WORLD.bcast((folder / "first.xdmf").read_text()))
    part = dot(source.volumes, source.midpoints[:, 0] > 0.5)
    for refine in (0, 1):
        domain = read_domain(WORLD, path, refine=refine)
        assert domain.cell_count == source.cell_count * 2 ** (dim * refine)
        sizes = [measure(domain, name) for name in ("wall", "7", "parts:2", "1")]
        assert sizes == pytest.approx([1, 1, part, 2 - part])


TEXT = """<Xdmf Version="3.0"><Domain><Grid Name="Grid">
<Geometry GeometryType="XYZ"><DataItem Dimensions="15 3" Format="XML">
9 9 0  0 0 0  2 0 0  2 1 0  0 1 0  1 0 0  2 .5 0  1 .5 0  1 1 0  0 .5 0
3 0 0  3 1 0  2.5 0 0  2.5 .5 0  3 .5 0</DataItem></Geometry>
<Topology TopologyType="Triangle_6"><DataItem Dimensions="4 6" Format="XML">
1 2 3 5 6 7  1 3 4 7 8 9  2 10 3 12 13 6  10 11 3 14 14 13</DataItem></Topology>
<Attribute Name="zone" Center="Cell"><DataItem DataType="Int" Dimensions="4">4 4 5 5</DataItem>
</Attribute></Grid></Domain></Xdmf>"""


def test_a_flat_second_order_mesh_with_a_spare_point_is_read_from_text(folder, caplog):
    domain = read_domain(WORLD, write(folder / "text.xdmf", TEXT))
    assert (domain.dim, domain.node_map.size_global) == (2, 6)
    assert [measure(domain, name) for name in ("zone:4", "5")] == pytest.approx([2, 1])
    assert WORLD.rank > 0 or "made straight" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("</Xdmf>", "", "not a whole XDMF file"),
        ("Triangle_6", "Mixed", r"not a whole \.xdmf file"),
        ("10 11 3", "10 15 3", "do not fit the 15 points"),
        ("9 9 0", "9 9 1", "x-y plane"),
        ("9 9 0", "9 9", "not 15 × 3 numbers"),
        ("9 9 0", "9 nan 0", "finite"),
        ('"4">4 4 5 5', '"4" Format="HDF">gone.h5:/zone', "gone.h5 is missing"),
        ('"4">4 4 5 5', '"4" Format="HDF">bad.xdmf:/zone', "not a whole HDF5 file"),
    ],
)
def test_a_damaged_xdmf_file_is_refused(folder, old, new, words):
    with pytest.raises(InputError, match=words):
        read_domain(WORLD, write(folder / "bad.xdmf", TEXT.replace(old, new)))


def test_a_cut_off_or_mismatched_data_file_is_refused(folder):
    with dolfinx.io.XDMFFile(WORLD, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(create_box(WORLD, [1, 1], [9, 9]).mesh)
    text = WORLD.bcast((folder / "mesh.xdmf").read_text())
    for old, new in (("/topology", "/other"), ("100 2", "99 2")):
        with pytest.raises(InputError, match=r"mesh\.h5 does not hold"):
            read_domain(WORLD, write(folder / "other.xdmf", text.replace(old, new)))
    if WORLD.rank == 0:
        (folder / "mesh.h5").write_bytes((folder / "mesh.h5").read_bytes()[:3000])
    with pytest.raises(InputError, match="not a whole HDF5 file"):
        read_domain(WORLD, folder / "mesh.xdmf")


@pytest.mark.ranks
@pytest.mark.parametrize("cell_type", ["hexahedron", "tetrahedron"])
def test_a_region_of_a_box_outlasts_the_release_of_its_facets(cell_type):
    domain = create_box(WORLD, [3, 2, 1], [4, 3, 2], cell_type)
    regions = [
        select_region(domain, selector) for selector in ({"x": (3, 3)}, {"x": (3, 3), "z": (0, 0)})
    ]
    before = [domain.entity_nodes(each.dim, each.entities) for each in regions]
    twin = weakref.ref(domain.linked_mesh)
    domain.release_links()
    assert twin() is None
    assert domain.mesh.topology._cpp_object.connectivity(2, 0) is None
    for region, rows in reversed([*zip(regions, before, strict=True)]):
        assert np.array_equal(domain.entity_nodes(region.dim, region.entities), rows)
