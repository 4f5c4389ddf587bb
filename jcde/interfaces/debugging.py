"""`jax.debug_nans` for a traced model. The search runs without it, as it holds NaN by design."""

import numpy as np

from jcde.backend.scope import as_called, callers_settings
from jcde.backend.tracing import without_tangents
from jcde.modelling.coding import stated_point
from jcde.modelling.problem import Problem
from jcde.run.loop import Loop


def point_at_nan(problem: Problem, loop: Loop) -> None:
    """Calls the user's functions where they first gave NaN, so that JAX names the operation."""
    model = loop.runs.search.task.model
    if not loop.runs.search.task.watches_nans or loop.latest is None:
        return
    first, plain = loop.runs.record(loop.latest).first_nan, without_tangents(problem.searched())
    assert first is not None
    for x in np.reshape(first.x, (-1, model.dim))[np.ravel(first.has_fun)][:1]:
        x = model.rounded(x)
        try:
            with as_called(callers_settings()):
                plain.evaluate(plain.layout.unflatten(x))
        except FloatingPointError as error:
            point = stated_point(plain.layout, plain.args, np.asarray(x))
            error.add_note(f"This was raised while evaluating x = {point!r}")
            raise
