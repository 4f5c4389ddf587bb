"""The functions that several suites are built from."""

from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.problems.trig import cos, sincos


def root(t: Array) -> Array:
    """The square root, with slope 0 at 0.

    That makes the derivative of t sin(sqrt|t|) exact at 0, where the chain rule gives NaN and
    many optima lie. At the tip of a cone, sqrt(u @ u), it picks the subgradient 0.
    """
    return jnp.where(t == 0, 0, jnp.sqrt(jnp.where(t == 0, 1, t)))


def squares(u: Array) -> Array:
    """The sum of squares."""
    return jnp.sum(u**2)


def differences(u: Array) -> Array:
    """The sum of (u_i - u_{i+1})^2."""
    return squares(u[:-1] - u[1:])


def valley(u: Array) -> Array:
    """The sum of (u_i^2 - u_{i+1})^2."""
    return squares(u[:-1] ** 2 - u[1:])


def rosenbrock(u: Array) -> Array:
    """Rosenbrock's function, 0 at (1, ..., 1)."""
    return jnp.sum(100 * (u[:-1] ** 2 - u[1:]) ** 2 + (u[:-1] - 1) ** 2)


def rastrigin(u: Array) -> Array:
    """Rastrigin's function, 0 at the origin."""
    return jnp.sum(u**2 - 10 * cos(2 * pi * u) + 10)


def griewank(u: Array) -> Array:
    """Griewank's function, 0 at the origin."""
    scale = jnp.asarray(np.arange(1, u.size + 1) ** -0.5, u.dtype)
    return squares(u) / 4000 - jnp.prod(cos(u * scale)) + 1


def bump(u: Array) -> Array:
    """Keane's bump, negated for minimisation."""
    c = cos(u) ** 2
    i = jnp.arange(1, u.size + 1, dtype=u.dtype)
    return -jnp.abs(squares(c) - 2 * jnp.prod(c)) / jnp.sqrt(jnp.sum(i * u**2))


def schwefel(u: Array, a: float = 1) -> tuple[Array, Array]:
    """The sums of u_i sin(a sqrt|u_i|) and of u_i cos(a sqrt|u_i|)."""
    sine, cosine = sincos(a * root(jnp.abs(u)))
    return jnp.sum(u * sine), jnp.sum(u * cosine)


def look_up(table: tuple[float, ...], place: Array) -> Array:
    """The entries of a table at places that are counted from 1, or at the nearest ones."""
    nearest = jnp.floor(place + 0.5)[..., None] == jnp.arange(1, len(table) + 1, dtype=place.dtype)
    return jnp.sum(jnp.where(nearest, jnp.array(table, place.dtype), 0), axis=-1)
