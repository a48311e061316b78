// A vortex of unit core radius that enters at z = 0, in the (z, r) half-plane.

DefineConstant[
  size = {1, Name "Parameters/Factor on all cell sizes"},
  length = {60, Name "Parameters/Distance to the outflow"},
  radius = {20, Name "Parameters/Distance to the side"}
];

If (length <= 30 || radius <= 8)
  Error("the domain must enclose the region: length > 30 and radius > 8");
  Abort;
EndIf

z[] = {0, 30, length, length, 0, 0, 30};
r[] = {0, 0, 0, radius, radius, 8, 8};
For i In {0:6}
  Point(i + 1) = {z[i], r[i], 0};
EndFor
For i In {1:6}
  Line(i) = {i, 1 + i % 6};
EndFor
Line(7) = {2, 7};
Line(8) = {7, 6};
Curve Loop(1) = {1, 7, 8, 6};
Curve Loop(2) = {2, 3, 4, 5, -8, -7};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

// Cells grow downstream of the bubble, and away from the core.
Field[1] = MathEval;
Field[1].F = "0.12 + 0.025 * x + 0.05 * Max(0, x - 30) + 0.04 * y + 0.15 * Max(0, y - 2.5)";
Background Field = 1;
Mesh.MeshSizeFactor = size;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Curve("inlet", 1) = {5, 6};
Physical Curve("axis", 2) = {1, 2};
Physical Curve("outflow", 3) = {3};
Physical Curve("side", 4) = {4};
Physical Surface("region", 5) = {1};
Physical Surface("outer", 6) = {2};
