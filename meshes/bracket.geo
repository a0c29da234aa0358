// A bracket in mm: four bolts through its base, and a fork that takes a pin.
SetFactory("OpenCASCADE");
DefineConstant[ length = 150, width = 80, height = 60, bolt = 5, pin = 8, gap = 16 ];

// The space that the part may fill: a wedge that rises to the pin.
pin_x = length - 25;
pin_z = height - 16;
Point(1) = {0, -width / 2, 0};
Point(2) = {length - 30, -width / 2, 0};
Point(3) = {length - 5, -width / 2, pin_z - 12};
Point(4) = {length - 5, -width / 2, height};
Point(5) = {length - 70, -width / 2, height};
Point(6) = {0, -width / 2, 14};
For side In {1:6}
  Line(side) = {side, side % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Extrude {0, width, 0} { Surface{1}; }

// The slot for the link, room for the pin's ends, and the bore.
Box(2) = {pin_x - 20, -gap / 2, pin_z - 18, 60, gap, height};
Box(3) = {pin_x - 20, gap / 2 + 14, pin_z - 18, 60, width, height};
Box(4) = {pin_x - 20, -gap / 2 - 14 - width, pin_z - 18, 60, width, height};
Cylinder(5) = {pin_x, -width, pin_z, 0, 2 * width, 0, pin};

// Each bolt has its hole, and a pocket for its head and the wrench.
bolts_x[] = {14, 14, 88, 88};
bolts_y[] = {-1, 1, -1, 1};
For i In {0:3}
  bolts_y[i] *= width / 2 - 13;
  Cylinder(10 + i) = {bolts_x[i], bolts_y[i], -1, 0, 0, height, bolt};
  Cylinder(20 + i) = {bolts_x[i], bolts_y[i], 10, 0, 0, height, 2 * bolt - 1};
EndFor
BooleanDifference{ Volume{1}; Delete; }{ Volume{2:5, 10:13, 20:23}; Delete; }
Mesh.MeshSizeMax = 4;

near = bolt + 0.1;
holes[] = {};
For i In {0:3}
  holes[] += Surface In BoundingBox{bolts_x[i] - near, bolts_y[i] - near, -0.1, bolts_x[i] + near, bolts_y[i] + near, 10.1};
EndFor
Physical Surface("bolts") = {holes[]};
near = pin + 0.1;
Physical Surface("bore") = Surface In BoundingBox{pin_x - near, -width, pin_z - near, pin_x + near, width, pin_z + near};
Physical Volume("bracket") = Volume{:};
