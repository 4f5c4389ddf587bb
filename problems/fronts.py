"""Eight well-known constrained problems with two or three objectives.

Each is the variant that pymoo has under the same name (J. Blank and K. Deb, "pymoo: Multi-Objective
Optimization in Python", 2020), with its number of variables and its scaling of the constraints.
"""

import math

import jax.numpy as jnp
from jax import Array

from jcde.modelling.problem import Problem

_Values = tuple[list[Array], list[Array], None]
_ROOT2 = math.sqrt(2)


def osy(x: Array) -> _Values:
    """Osyczka and Kundu (1995): five arcs, each with other constraints active."""
    a, b, c, d, e, f = x
    distance = 25 * (a - 2) ** 2 + (b - 2) ** 2 + (c - 1) ** 2 + (d - 4) ** 2 + (e - 1) ** 2
    g = [
        1 - (a + b) / 2,
        (a + b) / 6 - 1,
        (b - a) / 2 - 1,
        (a - 3 * b) / 2 - 1,
        ((c - 3) ** 2 + d) / 4 - 1,
        1 - ((e - 3) ** 2 + f) / 4,
    ]
    return [-distance, x @ x], g, None


def tnk(x: Array) -> _Values:
    """Tanaka and others (1995): pieces of a wavy circle."""
    wave = 0.1 * jnp.cos(16 * jnp.arctan2(x[0], x[1]))
    return [x[0], x[1]], [1 + wave - x @ x, 2 * (x - 0.5) @ (x - 0.5) - 1], None


def welded_beam(x: Array) -> _Values:
    """Deb and Sundar (2006): the cost of a welded cantilever against its deflection."""
    weld, seam, height, width = x
    load, span = 6000, 14
    cost = 1.10471 * weld**2 * seam + 0.04811 * height * width * (span + seam)
    radius = jnp.sqrt(seam**2 + (weld + height) ** 2) / 2
    polar_moment = _ROOT2 * weld * seam * (seam**2 / 12 + (weld + height) ** 2 / 4)
    direct = load / (_ROOT2 * weld * seam)
    torsion = load * (span + seam / 2) * radius / polar_moment
    shear = jnp.sqrt(direct**2 + direct * torsion * seam / radius + torsion**2)
    bending = 6 * load * span / (width * height**2)
    buckling_load = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    g = [shear / 13600 - 1, bending / 30000 - 1, (weld - width) / 4.875, 1 - buckling_load / load]
    return [cost, 2.1952 / (width * height**3)], g, None


def truss2d(x: Array) -> _Values:
    """Deb and Srinivasan (2006): two bars' volume against the greater stress, which has a kink."""
    areas, height = x[:2], x[2]
    lengths = jnp.hypot(jnp.array([4, 1], x.dtype), height)
    stress = jnp.max(jnp.array([20, 80], x.dtype) * lengths / (height * areas))
    return [areas @ lengths, stress], [stress - 1e5], None


def carside(x: Array) -> _Values:
    """Jain and Deb (2014): a car's weight against a force and a speed in a side impact."""
    a, b, c, d, e, f, g = x
    pillar, floor = 0.345, 0.192  # two choices of material, which this variant fixes
    weight = 1.98 + 4.9 * a + 6.67 * b + 6.98 * c + 4.01 * d + 1.78 * e + 1e-5 * f + 2.73 * g
    abdomen = 1.16 - 0.3717 * b * d - 0.0092928 * c
    upper_chest = 0.261 - 0.0159 * a * b - 0.188 * a * pillar - 0.019 * b * g + 0.0144 * c * e
    upper_chest += 0.08045 * f * floor
    middle_chest = 0.214 + 0.00817 * e - a * (0.131 * pillar + 0.0704 * floor) - 0.00364 * e * f
    middle_chest += b * (0.03099 * f - 0.018 * (g + b)) + c * (0.0208 * pillar + 0.121 * floor)
    lower_chest = 0.74 - 0.61 * b - 0.031296 * c - 0.166 * g * floor + 0.227 * b**2
    upper_rib = 28.98 + 3.818 * c - 4.2 * a * b + 6.63 * f * floor - 7.77 * g * pillar
    middle_rib = 33.86 + 2.95 * c - 5.057 * a * b + pillar * (22 * floor - 11 * b - 9.98 * g)
    lower_rib = 46.36 - 9.9 * b - 12.9 * a * pillar
    force = 4.72 - 0.5 * d - 0.19 * b * c
    pillar_speed = 10.58 - 0.674 * a * b - 1.95 * b * pillar
    door_speed = 16.45 - 0.489 * c * g - 0.843 * e * f
    shares = [
        abdomen,
        *(chest / 0.32 for chest in (upper_chest, middle_chest, lower_chest)),
        *(rib / 32 for rib in (upper_rib, middle_rib, lower_rib)),
        force / 4,
        pillar_speed / 9.9,
        door_speed / 15.7,
    ]
    return [weight, force, (pillar_speed + door_speed) / 2], [s - 1 for s in shares], None


def ctp2(x: Array) -> _Values:
    """Deb, Pratap and Meyarivan (2001): thirteen short pieces. Its constraint has poles."""
    first, second = x[0], 1 + x[1] - jnp.sqrt(x[0] * (1 + x[1]))
    cos, sin = math.cos(-0.2 * math.pi), math.sin(-0.2 * math.pi)
    across, along = cos * (second - 1) - sin * first, sin * (second - 1) + cos * first
    return [first, second], [1 - across / (0.2 * jnp.sin(10 * math.pi * along) ** 6)], None


def mw3(x: Array) -> _Values:
    """Ma and Wang (2019): a narrow feasible band, and variables that are linked in a chain."""
    total = 1 + 2 * jnp.sum((x[1:] + (x[:-1] - 0.5) ** 2 - 1) ** 2)
    first, second = x[0], total - x[0]
    wave = jnp.sin(0.75 * math.pi * _ROOT2 * (second - first))
    return [first, second], [total - 1.05 - 0.45 * wave**6, 0.85 - total + 0.3 * wave**2], None


def c2dtlz2(x: Array) -> _Values:
    """Jain and Deb (2014): four patches of a sphere."""
    cos, sin = jnp.cos(math.pi / 2 * x[:2]), jnp.sin(math.pi / 2 * x[:2])
    radius = 1 + jnp.sum((x[2:] - 0.5) ** 2)
    funs = radius * jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])
    to_an_axis = funs @ funs - 2 * funs.max() + 1
    to_the_middle = jnp.sum((funs - 3**-0.5) ** 2)
    return list(funs), [jnp.minimum(to_an_axis, to_the_middle) - 0.4**2], None


_BOXES = {
    osy: ([0, 0, 1, 0, 1, 0], [10, 10, 5, 6, 5, 10]),
    tnk: ([0, 1e-30], [math.pi] * 2),
    welded_beam: ([0.125, 0.1, 0.1, 0.125], [5, 10, 10, 5]),
    truss2d: ([0, 0, 1], [0.01, 0.01, 3]),
    carside: ([0.5, 0.45, 0.5, 0.5, 0.875, 0.4, 0.4], [1.5, 1.35, 1.5, 1.5, 2.625, 1.2, 1.2]),
    ctp2: ([0] * 2, [1] * 2),
    mw3: ([0] * 15, [1] * 15),
    c2dtlz2: ([0] * 12, [1] * 12),
}
NAMES = tuple(model.__name__ for model in _BOXES)


def get(name: str) -> Problem:
    """One of the problems in `NAMES`."""
    for model, (lower, upper) in _BOXES.items():
        if model.__name__ == name:
            return Problem.from_model(model, lower, upper, name=name)
    raise ValueError(f"Unknown problem {name!r}; those with a front are {', '.join(NAMES)}.")
