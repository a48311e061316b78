// The unit square, with the lid on top.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
MeshSize{:} = 0.05;
Physical Surface("fluid") = {1};
Physical Curve("lid") = {3};
Physical Curve("walls") = {1, 2, 4};
