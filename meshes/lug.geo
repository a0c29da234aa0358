// A tapered arm with a bore for a pin, in mm. A collar round the bore is a volume of its own.
SetFactory("OpenCASCADE");
DefineConstant[ reach = 120, width = 30, height = 70, bore = 8, collar = 14 ];

Point(1) = {0, 0, -height / 2};
Point(2) = {reach, 0, -collar - 6};
Point(3) = {reach + collar + 6, 0, 0};
Point(4) = {reach, 0, collar + 6};
Point(5) = {0, 0, height / 2};
Point(6) = {reach, 0, 0};
Line(1) = {1, 2};
Circle(2) = {2, 6, 3};
Circle(3) = {3, 6, 4};
Line(4) = {4, 5};
Line(5) = {5, 1};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};
Extrude {0, width, 0} { Surface{1}; }

Cylinder(2) = {reach, 0, 0, 0, width, 0, collar};
Cylinder(3) = {reach, 0, 0, 0, width, 0, bore};
BooleanDifference{ Volume{1, 2}; Delete; }{ Volume{3}; Delete; }
BooleanFragments{ Volume{:}; Delete; }{}

gap = 0.1;
near = collar + gap;
Physical Volume("collar") = Volume In BoundingBox{reach - near, -gap, -near, reach + near, width + gap, near};
near = bore + gap;
Physical Surface("bore") = Surface In BoundingBox{reach - near, -gap, -near, reach + near, width + gap, near};
Physical Surface("wall") = Surface In BoundingBox{-gap, -gap, -height, gap, width + gap, height};
Physical Volume("lug") = Volume{:};
