// A cylinder of unit diameter at the origin, in a planar stream along x.
// The lower half of the mesh is the mirror image of the upper, so the steady wake is symmetric.

DefineConstant[
  size = {1, Name "Parameters/Factor on all cell sizes"},
  quadrilaterals = {0, Choices {0, 1}, Name "Parameters/Quadrilaterals"},
  half = {0, Choices {0, 1}, Name "Parameters/Only the upper half"},
  upstream = {40, Name "Parameters/Distance to the inlet"},
  downstream = {80, Name "Parameters/Distance to the outflow"},
  half_width = {40, Name "Parameters/Distance to the sides"}
];

If (upstream <= 2 || downstream <= 15 || half_width <= 3)
  Error("the domain must enclose the region: upstream > 2, downstream > 15 and half_width > 3");
  Abort;
EndIf

// The centre line, from the inlet to the outflow.
x[] = {-upstream, -2, -0.5, 0, 0.5, 15, downstream};
For i In {0:6}
  Point(i + 1) = {x[i], 0, 0};
EndFor
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {5, 6};
Line(4) = {6, 7};

// The upper half is numbered from 10 and the lower from 20.
For k In {10:20:10}
  side = (k == 10) ? 1 : -1;
  Point(k + 1) = {0, 0.5 * side, 0};
  Point(k + 2) = {15, 3 * side, 0};
  Point(k + 3) = {-2, 3 * side, 0};
  Point(k + 4) = {downstream, half_width * side, 0};
  Point(k + 5) = {-upstream, half_width * side, 0};

  Circle(k + 1) = {3, 4, k + 1};
  Circle(k + 2) = {k + 1, 4, 5};
  Line(k + 3) = {6, k + 2};
  Line(k + 4) = {k + 2, k + 3};
  Line(k + 5) = {k + 3, 2};
  Line(k + 6) = {7, k + 4};
  Line(k + 7) = {k + 4, k + 5};
  Line(k + 8) = {k + 5, 1};

  Curve Loop(k + 1) = {2, k + 1, k + 2, 3, k + 3, k + 4, k + 5};
  Curve Loop(k + 2) = {1, -(k + 5), -(k + 4), -(k + 3), 4, k + 6, k + 7, k + 8};
  Plane Surface(k + 1) = {k + 1};
  Plane Surface(k + 2) = {k + 2};
EndFor

mirror[] = {1, 0, 0, 0,  0, -1, 0, 0,  0, 0, 1, 0,  0, 0, 0, 1};
Periodic Surface{21} = {11} Affine{mirror[]};
Periodic Surface{22} = {12} Affine{mirror[]};

// Cells grow away from the wall, and away from a wake that widens and coarsens downstream.
Field[1] = MathEval;
Field[1].F = "0.08 + 0.22 * (Sqrt(x^2 + y^2) - 0.5)";
Field[2] = MathEval;
Field[2].F = "0.2 + 0.021 * Abs(x) + 0.3 * Max(0, -x) + 0.07 * Max(0, x - 15)
              + 0.3 * Max(0, Abs(y) - 1 - 0.06 * Abs(x))";
Field[3] = Min;
Field[3].FieldsList = {1, 2};
Background Field = 3;

Mesh.MeshSizeFactor = size;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.ElementOrder = 2;
Mesh.RecombineAll = quadrilaterals;
Mesh.RecombinationAlgorithm = 3;  // leaves no triangles

Physical Curve("inlet", 1) = {18};
Physical Curve("sides", 2) = {17};
Physical Curve("outflow", 3) = {16};
Physical Curve("cylinder", 4) = {11, 12};
Physical Surface("region", 5) = {11};
Physical Surface("outer", 6) = {12};
If (half)
  Physical Curve("centre", 7) = {1:4};
Else
  Physical Curve("inlet", 1) += {28};
  Physical Curve("sides", 2) += {27};
  Physical Curve("outflow", 3) += {26};
  Physical Curve("cylinder", 4) += {21, 22};
  Physical Surface("region", 5) += {21};
  Physical Surface("outer", 6) += {22};
EndIf
