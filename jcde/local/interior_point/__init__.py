"""A primal-dual interior-point method with a filter line search (Wächter and Biegler, 2006).

Each constraint is an equality c(x) = s, whose slack s has bounds: at most 0 for an inequality, and
0 or a band for an equality. Vectors have an entry for each variable, and then one for each slack.
Where the paper takes a problem's units as they come, this measures by the problem's own scales.
"""
