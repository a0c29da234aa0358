// The core of a building: a square tube of cubes, one cube thick.
DefineConstant[ side = 24, height = 120, cube = 2 ];
Geometry.AutoCoherence = 0;

lines[] = {0, cube, side - cube, side};
columns[] = {};
For i In {0:2}
  For j In {0:2}
    If (i != 1 || j != 1)
      corner = newp;
      Point(corner) = {lines[i], lines[j], 0};
      across = lines[i + 1] - lines[i];
      along = lines[j + 1] - lines[j];
      edge[] = Extrude {across, 0, 0} { Point{corner}; Layers{Round(across / cube)}; };
      base[] = Extrude {0, along, 0} { Curve{edge[1]}; Layers{Round(along / cube)}; Recombine; };
      body[] = Extrude {0, 0, height} { Surface{base[1]}; Layers{Round(height / cube)}; Recombine; };
      If (i != 1 && j != 1)
        columns[] += body[1];
      EndIf
    EndIf
  EndFor
EndFor
Physical Volume("columns") = {columns[]};
Mesh 3;
Coherence Mesh;
