"""Surrogates of a black box, for small budgets and for noise.

They are fitted in NumPy and SciPy, outside the compiled search, which has `phase` to ask for their
points. Each has `observe(x, values)` and `propose(spent)`, and `adviser` feeds it the calls.
"""
