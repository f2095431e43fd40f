\ Every type of row and bound, with a range and a constant.
Minimize
 COST: 1.5 X - 2 Y + 0 Z + 0 W + [ 4 X ^ 2 - 2 X * Y + 2 Y ^ 2 ] / 2 + 7
Subject To
 CAP: X + 2 Y <= 1200.0
 SUM: X - Z = 0.5
 NEED: Y + 2.5E-1 Z >= -1
 BAND: 2 <= Y - 3 W <= 5
Bounds
 X <= 4
 -1 <= Y
 Z free
 W = 0.25
End
