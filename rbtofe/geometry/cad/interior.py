"""Gmsh's tetrahedra behind given triangles. Runs in a process of its own, and imports little."""

import gmsh
import numpy as np

from rbtofe.common.arrays import Floats, Indices

OVERLAP_ANGLE = 1e-4  # in degrees; Gmsh's default takes the sides of a sharp wedge as overlapping
_OPTIMIZED_UNDER = 0.5  # Gmsh's quality, from 0 to 1; its default of 0.3 leaves more flat cells


def tetrahedra_within(points: Floats, facets: Indices) -> tuple[Floats, Indices]:
    """The points and cells that fill a closed surface, its cavities too.

    The cells are as large as the facets near them, and at most of size 1.

    Raises:
        RuntimeError: Gmsh failed, as it does where facets cross.
    """
    gmsh.initialize(readConfigFiles=False, run=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.AngleToleranceFacetOverlap", OVERLAP_ANGLE)
    gmsh.option.setNumber("Mesh.OptimizeThreshold", _OPTIMIZED_UNDER)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1)
    add_solid(points, facets)
    try:
        gmsh.model.mesh.generate(3)
        return read_cells(3)
    except Exception as error:  # Gmsh raises the plain kind
        raise RuntimeError(str(error)) from None


def add_solid(points: Floats, facets: Indices) -> None:
    """Give Gmsh the volume within some triangles."""
    face = gmsh.model.addDiscreteEntity(2)
    gmsh.model.mesh.addNodes(2, face, 1 + np.arange(len(points)), points.ravel())
    gmsh.model.mesh.addElementsByType(face, 2, [], 1 + facets.ravel())
    gmsh.model.geo.addVolume([gmsh.model.geo.addSurfaceLoop([face])])
    gmsh.model.geo.synchronize()


def read_cells(dim: int) -> tuple[Floats, Indices]:
    """The points and the simplices of Gmsh's mesh. Without any, it raises as Gmsh does."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElementsByType(2 * dim - 2)[1].reshape(-1, dim + 1)
    if not len(cells):
        raise Exception("it made none")
    order = np.argsort(tags)
    return coordinates.reshape(-1, 3)[order, :dim], np.searchsorted(tags[order], cells)
