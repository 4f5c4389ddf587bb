"""Proofs of global optimality, by SCIP.

A model goes through these modules in turn:

1. `translation` runs the model's jaxpr on symbols, by `interpreter` and its rules. The scalars are
   those of `extended`, which may be NaN or infinite, and are made of the finite nodes of `graph`.
   Each has a bound on its error from `rounding`.
2. `definitions` states as constraints the nodes that SCIP has no expression for.
3. `check` compares all of that with the user's functions.
4. `formulation` writes it down, with `scaling`, for `scip`, which runs `worker` in a process. Each
   of the `singularities` gets a run of its own.
5. `polish` makes a result of SCIP's point for the `incumbent`, `refutation` looks for a better one,
   and `verdict` judges the bound.

`proof` drives these steps.
"""
