"""Where a model's derivatives can be nonzero, and all that follows from this alone.

`dependence` reads the patterns from the trace, `colouring` finds the few `products` that give every
entry, and `elimination` plans the factorisation. `analysis` does all three, and gives the arrays of
`structure`. Only `structure` and `products` are needed while a search runs.
"""
