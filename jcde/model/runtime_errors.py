"""Errors that a traced model raises while it runs. XLA buries their cause in its own report."""

import contextlib
import re
from collections.abc import Iterator

import jax

_EQUINOX_CAUSE = re.compile(r"EquinoxRuntimeError: (.+?)\s*(?:\n-{10}|\Z)", re.DOTALL)


@contextlib.contextmanager
def model_errors_explained() -> Iterator[None]:
    """diffrax, Optimistix and Lineax all raise through Equinox."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # the type depends on the dispatch
        found = _EQUINOX_CAUSE.search(str(error))
        if found is None:
            raise
        raise RuntimeError(
            f'the model raised an error at a point within the bounds: "{found[1]}" A search tries '
            "points all over the bounds, so let the model fail quietly: pass throw=False to "
            "diffrax, Optimistix or Lineax, and return NaN where `solution.result` is not "
            "successful. Such a point ranks last"
        ) from error
