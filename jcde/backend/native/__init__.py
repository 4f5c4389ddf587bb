"""A compiler from a jaxpr to one resumable function, by LLVM. It knows nothing of optimisation.

The function keeps all its arrays in one block of memory. At a request it returns, and once the
answer is in that block it is called again. A jaxpr passes through `graph`, `lowering` with its
`rules`, `memory`, `functions` and `llvm`. `program` runs the result from Python, and `foreign` from
a loop in XLA.
"""
