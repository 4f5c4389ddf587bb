"""The precision of matrix products, which GPUs and TPUs round to 10 or 7 bits unless told."""

import contextlib

import jax

from jcde.backend.scope import callers_settings
from jcde.backend.tracing import on_cpu


def _products(precision: str) -> contextlib.AbstractContextManager:
    return contextlib.nullcontext() if on_cpu() else jax.default_matmul_precision(precision)


def full_precision() -> contextlib.AbstractContextManager:
    """For tracing jcde's own linear algebra."""
    return _products("highest")


def model_precision() -> contextlib.AbstractContextManager:
    """For tracing the user's model and its derivatives: full, unless the user has chosen another.

    A device computes `A @ x` in full, but in a batch that is a product of matrices, and is rounded.
    """
    return _products(callers_settings().values["default_matmul_precision"] or "highest")
