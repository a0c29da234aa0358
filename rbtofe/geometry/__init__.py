"""From a Gmsh file or a box to a distributed mesh with named regions."""
