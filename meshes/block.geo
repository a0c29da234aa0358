// A rectangular block in a grid of hexahedra.
DefineConstant[ length = 2, width = 1, height = 1, nx = 64, ny = 32, nz = 32 ];

Point(1) = {0, 0, 0};
edge[] = Extrude {0, width, 0} { Point{1}; Layers{ny}; };
wall[] = Extrude {0, 0, height} { Curve{edge[1]}; Layers{nz}; Recombine; };
body[] = Extrude {length, 0, 0} { Surface{wall[1]}; Layers{nx}; Recombine; };

Physical Surface("wall") = {wall[1]};
Physical Surface("end") = {body[0]};
Physical Volume("block") = {body[1]};
