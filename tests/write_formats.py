"""Write one part with a hole in every format, by Gmsh's and meshio's defaults.

Run it in a process of its own, in an empty folder: h5py cannot load beside PETSc.
"""

from pathlib import Path

import gmsh
import meshio

Path("part.geo").write_text("""SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 40, 16, 6}; Cylinder(2) = {24, 8, -1, 0, 0, 8, 4};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Surface("wall", 1) = Surface In BoundingBox{-.1, -.1, -.1, .1, 17, 7};
Physical Surface("tip", 2) = Surface In BoundingBox{39.9, -.1, -.1, 41, 17, 7};
Physical Volume("body", 3) = {3};
""")


def save(*names, **options):
    before = {key: gmsh.option.getNumber(f"Mesh.{key}") for key in options}
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    for name in names:
        gmsh.write(name)
    for key, value in before.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)


def mesh(per_circle):
    gmsh.model.mesh.clear()
    for key, value in {"Max": 4, "FromCurvature": per_circle, "ExtendFromBoundary": 0}.items():
        gmsh.option.setNumber(f"Mesh.MeshSize{key}", value)
    gmsh.model.mesh.generate(3)


gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open("part.geo")
save("part.step", "part.iges", "part.brep")
save("cad.stl", SaveAll=1)  # without a mesh, the CAD kernel's own long and thin triangles
mesh(24)
save("part.msh", "part.bdf", "part.med")
save("part.inp", "part.unv", SaveGroupsOfNodes=1)
save("part.stl", SaveAll=1, Binary=1)
save("old.msh", MshFileVersion=2.2)
for suffix in ("xdmf", "vtu", "inp", "nas", "med", "msh"):
    tagged = meshio.read("old.msh")
    if suffix == "msh":  # meshio takes this suffix for Fluent's format, which has no tags
        tagged = meshio.Mesh(tagged.points, {"tetra": tagged.cells_dict["tetra"]})
    meshio.write(f"meshio.{suffix}", tagged)
meshio.write("solid.xdmf", meshio.Mesh(tagged.points, tagged.cells))
meshio.write("sets.vtu", meshio.read("part.inp"))
mesh(8)
gmsh.model.mesh.setOrder(2)
save("curved.inp", "curved.unv", "curved.msh", "curved.med")
save("curved.bdf", BdfFieldFormat=2)
mesh(24)
gmsh.model.removePhysicalGroups()
save("bare.med")
