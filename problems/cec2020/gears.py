"""RC22 and RC26: gearboxes, in which every variable is a count or a place in a table."""

import math
from math import pi

import jax.numpy as jnp
from jax import Array

from jcde.problems.definition import Definitions, Values
from jcde.problems.terms import look_up, root

PROBLEMS = Definitions()

_UNDEFINED = 1e6  # the organisers' value for a constraint that has none
_PLANETS = (3.0, 4.0, 5.0)
_MODULES = (1.75, 2.0, 2.25, 2.5, 2.75, 3.0)
_FACE_WIDTHS = (3.175, 5.715, 8.255, 12.7)
_POSITIONS = (12.7, 25.4, 38.1, 50.8, 63.5, 76.2, 88.9, 101.6, 114.3)


@PROBLEMS.add(
    [16.51, 13.51, 13.51, 16.51, 13.51, 47.51, 0.51, 0.51, 0.51],
    [96.49, 54.49, 51.49, 46.49, 51.49, 124.49, 3.49, 6.49, 6.49],
    best_known=0.52576870748,
    integer=[True] * 9,
)
def rc22(x: Array) -> Values:
    """The largest error, with its sign, in the three ratios of a planetary gear train."""
    sun1, planet1, planet2, sun2, idler, ring = x[:6]  # numbers of teeth
    planets, (module1, module2) = look_up(_PLANETS, x[6]), look_up(_MODULES, x[7:])
    first = ring / sun2
    second = ring * (sun1 * planet2 + planet1 * sun2) / (sun1 * planet2 * (ring - sun2))
    reverse = -planet1 * ring / (sun1 * planet2)
    error = jnp.max(jnp.stack([first - 3.11, second - 1.84, reverse + 3.11]))

    housing, clearance = 220, 2.5  # the tips of two teeth, and half a module between them
    orbit1, orbit2, idler_orbit = sun1 + planet1, ring - planet2, sun2 + idler
    squared, product = orbit2**2 + idler_orbit**2, 2 * orbit2 * idler_orbit
    projection = squared - (planet2 + idler) ** 2
    meshes = (jnp.abs(projection) <= jnp.abs(product)) & (product != 0)
    angle = jnp.arccos(jnp.where(meshes, projection, 0) / jnp.where(meshes, product, 1))
    apart = squared - product * jnp.cos(2 * pi / planets - angle)
    chord = jnp.sin(pi / planets)
    g = {
        "ring_size": module2 * (ring + 2.5) - housing,
        "planet_size": module1 * (orbit1 + planet1 + 2) - housing,
        "idler_size": module2 * (idler_orbit + idler + 2) - housing,
        "common_axis": jnp.abs(module1 * orbit1 - module2 * orbit2) - module1 - module2,
        "planets1_apart": planet1 + clearance - orbit1 * chord,
        "planets2_apart": planet2 + clearance - orbit2 * chord,
        "idlers_apart": idler + clearance - idler_orbit * chord,
        "planet_to_idler": jnp.where(
            meshes, (planet2 + idler + clearance) ** 2 - apart, _UNDEFINED
        ),
        "planet_to_sun": 2 * (planet2 + clearance) + sun2 - ring,
        "idler_to_ring": 2 * (idler + clearance) + sun2 - ring,
    }
    return error, g, {"even_spacing": jnp.fmod(ring - sun2, planets)}


@PROBLEMS.add(
    [6.51] * 8 + [0.51] * 14,
    [76.49] * 8 + [4.49] * 4 + [9.49] * 10,
    best_known=35.359231973,
    integer=[True] * 22,
)
def rc26(x: Array) -> Values:
    """The volume of a gearbox of four stages, by their teeth, face widths and shaft positions."""
    counts = x[:8].reshape(4, 2).T
    (pinion, gear), teeth = counts, jnp.sum(counts, axis=0)
    width = look_up(_FACE_WIDTHS, x[8:12])
    shafts = look_up(_POSITIONS, x[12:]).reshape(2, 5)  # x and y of the first pinion and the gears
    gear_at = shafts[:, 1:]
    # The code measures every stage from the first pinion, and puts later pinions on their gears.
    pinion_at = jnp.concatenate([shafts[:, :1], shafts[:, 2:]], axis=1)
    distance = root(jnp.sum((gear_at - shafts[:, :1]) ** 2, axis=0))
    diameter = 2 * distance * counts / teeth
    volume = pi / 1000 * jnp.sum(width * distance**2 * (pinion**2 + gear**2) / teeth**2)

    input_speed, housing = 5000, 127
    sine, cosine = math.sin(math.radians(20)), math.cos(math.radians(20))  # the pressure angle
    duty = 55.9 * 1.5 * 1.6  # the power, with its factors for overload and mounting
    slowing = jnp.prod(jnp.where(jnp.tri(4, k=-1, dtype=bool), gear / pinion, 1), axis=1)
    apart = distance > 0
    bending = (366000 * slowing / (pi * input_speed) + diameter[0]) * teeth**2
    bending /= 4 * width * jnp.where(apart, distance, 1) ** 2 * pinion
    pitting = bending * teeth / (gear * pinion)
    pitting_limit = (3290 / 464) ** 2 * sine * cosine / (0.0334 * duty)
    contact = jnp.sum(jnp.sqrt((counts * sine / 2) ** 2 + counts + 1), axis=0) - sine * teeth / 2

    def overhang(centre: Array, count: Array) -> Array:
        tip = (count + 2) * distance / teeth
        return jnp.stack([centre + tip - housing, tip - centre], axis=1)

    # Each face width allows a range of pitches. Row k is positive at the kth width, else 0.
    own = jnp.eye(4, dtype=bool)[:, :, None]
    factors = jnp.where(own, 1, width - jnp.array(_FACE_WIDTHS)[:, None])
    chosen = jnp.array([[-1.0], [1.0], [-1.0], [1.0]]) * jnp.prod(factors, axis=1)
    pitch = jnp.array([1.812, 0.945, 0.646, 0.504, 0.0])[:, None] * distance
    # At the third width the code counts the last two stages with the pinion before.
    miscounted = jnp.concatenate([pinion[:2], pinion[1:3]]) + gear
    output_speed = input_speed * jnp.prod(pinion) / jnp.prod(gear)
    g = {
        "bending": jnp.where(apart, bending - 2090 * 0.2 / (0.0167 * duty), _UNDEFINED),
        "pitting": jnp.where(apart, pitting - pitting_limit, _UNDEFINED),
        "contact_ratio": 1.4 * pi * cosine - contact,
        "diameter": 25.4 - diameter,
        "pinion_in_housing": overhang(pinion_at, pinion),
        "gear_in_housing": overhang(gear_at, gear),
        "least_teeth": (pitch[1:] - teeth) * chosen,
        "most_teeth": (jnp.stack([teeth, teeth, miscounted, teeth]) - pitch[:-1]) * chosen,
        "least_speed": 245 - output_speed,
        "greatest_speed": output_speed - 255,
    }
    return volume, g, None
