"""jcde's own array code under a user's strict settings of JAX."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """JAX's default broadcasting and mixing of dtypes, which the algorithms are written for.

    The settings act only while tracing, so unlike x64 they can be scoped inside a transformation.
    The user's functions are traced outside this scope, under the user's own settings.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
