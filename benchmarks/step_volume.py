"""Print the volume of the union of a STEP file's solids, in mm³.

It needs the package cadquery-ocp, and uses neither Gmsh nor rbtofe. The integration is adaptive,
unlike that of Gmsh's `getMass`.
"""

import sys

from OCP.BOPAlgo import BOPAlgo_Builder
from OCP.BRepGProp import BRepGProp
from OCP.GProp import GProp_GProps
from OCP.STEPControl import STEPControl_Reader
from OCP.TopAbs import TopAbs_SOLID
from OCP.TopExp import TopExp_Explorer
from OCP.TopoDS import TopoDS_Shape

_ACCURACY = 1e-5


def solids(shape: TopoDS_Shape) -> list[TopoDS_Shape]:
    """Those in a shape."""
    found, explorer = [], TopExp_Explorer(shape, TopAbs_SOLID)
    while explorer.More():
        found.append(explorer.Current())
        explorer.Next()
    return found


def volume(solid: TopoDS_Shape) -> float:
    """That of one solid."""
    properties = GProp_GProps()
    BRepGProp.VolumeProperties_s(solid, properties, _ACCURACY, False, False)
    return abs(properties.Mass())


if __name__ == "__main__":
    reader = STEPControl_Reader()
    reader.ReadFile(sys.argv[1])
    reader.TransferRoots()
    if len(bodies := solids(reader.OneShape())) > 1:
        builder = BOPAlgo_Builder()
        for body in bodies:
            builder.AddArgument(body)
        builder.Perform()
        bodies = solids(builder.Shape())
    print(sum(map(volume, bodies)))
