// The fluidic pinball: three cylinders of unit diameter on a triangle of side 1.5, which points
// upstream. The domain is −6 ≤ x ≤ 20 and |y| ≤ 6.

DefineConstant[
  size = {1, Name "Parameters/Factor on all cell sizes"}
];

x[] = {-6, 20, 20, -6};  y[] = {-6, -6, 6, 6};
near_x[] = {-3, 10, 10, -3};  near_y[] = {-3.5, -3.5, 3.5, 3.5};
For i In {0:3}
  Point(1 + i) = {x[i], y[i], 0};
  Point(5 + i) = {near_x[i], near_y[i], 0};
EndFor
For i In {0:3}
  Line(1 + i) = {1 + i, 1 + (i + 1) % 4};
  Line(5 + i) = {5 + i, 5 + (i + 1) % 4};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};

// The front, top and bottom cylinders are numbered from 10, 20 and 30.
centre_x[] = {-1.5 * Cos(Pi / 6), 0, 0};  centre_y[] = {0, 0.75, -0.75};
For c In {0:2}
  k = 10 * (c + 1);
  Point(k) = {centre_x[c], centre_y[c], 0};
  For i In {1:4}
    Point(k + i) = {centre_x[c] + 0.5 * Cos(i * Pi / 2), centre_y[c] + 0.5 * Sin(i * Pi / 2), 0};
  EndFor
  For i In {1:4}
    Circle(k + i) = {k + i, k, k + 1 + i % 4};
  EndFor
  Curve Loop(k) = {k + 1 : k + 4};
EndFor
Plane Surface(1) = {2, 10, 20, 30};
Plane Surface(2) = {1, 2};

// Cells grow away from the walls, and away from a wake that widens and coarsens downstream.
Field[1] = MathEval;
Field[1].F = "0.09 + 0.2 * (Min(Sqrt((x + 1.299)^2 + y^2), Sqrt(x^2 + (Abs(y) - 0.75)^2)) - 0.5)";
Field[2] = MathEval;
Field[2].F = "0.21 + 0.018 * Abs(x) + 0.35 * Max(0, -x - 1) + 0.07 * Max(0, x - 10)
              + 0.35 * Max(0, Abs(y) - 1.6 - 0.1 * Abs(x))";
Field[3] = Min;
Field[3].FieldsList = {1, 2};
Background Field = 3;

Mesh.MeshSizeFactor = size;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.ElementOrder = 2;

Physical Curve("inlet", 1) = {1, 3, 4};
Physical Curve("outflow", 2) = {2};
Physical Curve("front", 3) = {11:14};
Physical Curve("top", 4) = {21:24};
Physical Curve("bottom", 5) = {31:34};
Physical Surface("region", 6) = {1};
Physical Surface("outer", 7) = {2};
