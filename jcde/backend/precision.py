"""The precision of matrix products, which GPUs and TPUs round to 10 or 7 bits unless told."""

import contextlib

import jax

from jcde.backend.tracing import on_cpu


def _products(precision: str | None) -> contextlib.AbstractContextManager:
    return contextlib.nullcontext() if on_cpu() else jax.default_matmul_precision(precision)


def full_precision() -> contextlib.AbstractContextManager:
    """For tracing jcde's own linear algebra."""
    return _products("highest")


def as_traced() -> contextlib.AbstractContextManager:
    """For the user's model: batching it would fill in any precision that it has left open."""
    return _products(None)
