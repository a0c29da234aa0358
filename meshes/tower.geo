// A tower with a jib and a counter-jib: a T of square section.
SetFactory("OpenCASCADE");
DefineConstant[ height = 6, jib = 4, counter = 2 ];

Box(1) = {0, 0, 0, 1, 1, height};
Box(2) = {-counter, 0, height - 1, counter + 1 + jib, 1, 1};
BooleanUnion{ Volume{1}; Delete; }{ Volume{2}; Delete; }
Mesh.MeshSizeMax = 0.5;

Physical Surface("ground") = Surface In BoundingBox{-0.1, -0.1, -0.1, 1.1, 1.1, 0.1};
Physical Volume("crane") = Volume{:};
