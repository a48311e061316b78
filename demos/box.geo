// A rectangle of quadrilaterals, which may crowd towards its bottom and top.
DefineConstant[size = 1, length = 1, low = 0, high = 1, along = 4, across = 8, crowding = 1];

Point(1) = {0, low, 0};
Point(2) = {length, low, 0};
Point(3) = {length, high, 0};
Point(4) = {0, high, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {4, 3};
Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4};
Plane Surface(1) = {1};

Transfinite Curve{1, 3} = 1 + Max(3, Round(along / size));
Transfinite Curve{2, 4} = 1 + Round(across / size) Using Bump 1 / crowding;
Transfinite Surface{1};
Recombine Surface{1};
Periodic Curve{2} = {4} Translate{length, 0, 0};

Physical Curve("left") = {4};
Physical Curve("right") = {2};
Physical Curve("bottom") = {1};
Physical Curve("top") = {3};
Physical Surface("fluid") = {1};
