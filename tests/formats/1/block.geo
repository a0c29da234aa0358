// Tetrahedra that every version of Gmsh lays out alike.
Point(1) = {0, 0, 0};
edge[] = Extrude {0, 1, 0} { Point{1}; Layers{2}; };
wall[] = Extrude {0, 0, 1} { Curve{edge[1]}; Layers{2}; };
Extrude {2, 0, 0} { Surface{wall[1]}; Layers{3}; }
