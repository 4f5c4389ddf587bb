"""The machine elements among RC15 to RC32. Those that are classics come from `engineering`."""

from dataclasses import replace
from math import pi

import jax.numpy as jnp
from jax import Array

from jcde.problems import cec2006, engineering
from jcde.problems.definition import Definitions, Values
from jcde.problems.terms import look_up

_CLASSICS = engineering.PROBLEMS
PROBLEMS = Definitions(
    rc15=_CLASSICS["speed_reducer"],
    rc17=_CLASSICS["spring"],
    rc18=replace(
        _CLASSICS["pressure_vessel_discrete"],
        lower=[0.51, 0.51, 10, 10],
        upper=[99.49, 99.49, 200, 200],
        best_known=5885.3327736,
    ),
    rc19=_CLASSICS["welded_beam"],
    rc20=_CLASSICS["three_bar_truss"],
    rc31=replace(_CLASSICS["gear_train"], best_known=0.0, integer=None),
    rc32=replace(cec2006.PROBLEMS["g04"], best_known=-30665.538672),
)


@PROBLEMS.add([0.001] * 14, [5] * 14, best_known=0.032213000814)
def rc16(x: Array) -> Values:
    """The cost of an industrial refrigeration system, in the source's own numbering."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14 = x

    def shell(diameter: Array, wall: Array, head: Array, length: Array) -> Array:
        cylinder = (63098.88 * wall + 5441.5 * diameter) * diameter * length
        return cylinder + (115055.5 * diameter**1.664 + 6172.27 * diameter**2) * head

    friction = x10 * x8**1.8812 * x12**0.3424
    pumping = x1**2 * (14437 * friction * x7 / (x14 * x9) + 20470.2 * x7**2.893 * x11**0.316)
    insulation = (140.53 * x1 + 281.29 * x3) * x11 + 70.26 * x1**2 + 281.29 * x3 * (x1 + x3)
    ratios = [
        1.524 / x7,
        1.524 / x8,
        0.07789 * x1 - 2 * x9 / x7,
        7.05305 * x1**2 * x10 / (x9 * x8 * x2 * x14),
        0.0833 * x14 / x13,
        0.04771 * friction,
        0.0488 * x9 * x7**1.893 * x11**0.316,
        0.0099 * x1 / x3,
        0.0193 * x2 / x4,
        0.0298 * x1 / x5,
        47.136 * x2**0.333 * x12 / x10 + x13**2.1195 * (62.08 * x8**0.2 / (x12 * x10) - 1.333 * x8),
        0.056 * x2 / x6,
        2 / x9,
        2 / x10,
        x12 / x11,
    ]
    cost = shell(x1, x3, x5, x11) + shell(x2, x4, x6, x12) + insulation + pumping
    return cost, jnp.stack(ratios) - 1, None


@PROBLEMS.add([60, 90, 1, 0, 2], [80, 110, 3, 1000, 9], best_known=0.2352424579)
def rc21(x: Array) -> Values:
    """The mass of a multiple disc clutch brake. The number of friction surfaces is continuous."""
    inner, outer, thickness, force, surfaces = x
    density, friction, inertia, spin, gap = 7.8e-6, 0.6, 55, pi * 250 / 30, 0.5
    ring, cubes = outer**2 - inner**2, outer**3 - inner**3
    pressure = force / (pi * ring)
    sliding_speed = spin * 2 / 3 * cubes / (outer * inner) ** 2
    torque = 2 / 3 * friction * force * surfaces * cubes / ring
    stopping_time = inertia * spin / (torque + 3)
    g = {
        "ring_width": 20 + inner - outer,
        "length": (surfaces + 1) * (thickness + gap) - 30,
        "pressure": pressure - 1,
        "heating": pressure * sliding_speed - 10,
        "sliding_speed": sliding_speed - 10,
        "stopping_time": stopping_time - 15,
        "torque": 1.5 * 40 - torque,
        "positive_time": -stopping_time,
    }
    return pi * ring * thickness * (surfaces + 1) * density, g, None


@PROBLEMS.add([0] * 5, [60, 60, 90, 90, 90], best_known=16.069868725)
def rc23(x: Array) -> Values:
    """The mass of a cone pulley with four steps, by their diameters and width in millimetres."""
    diameter, width = x[:4] * 1e-3, x[4] * 1e-3
    speed = jnp.array([750.0, 450.0, 250.0, 150.0])
    ratio = speed / 350
    density, distance, friction, stress, thickness = 7200, 3, 0.35, 1.75e6, 8e-3
    offset = (ratio - 1) * diameter
    belt = pi * diameter / 2 * (1 + ratio) + offset**2 / (4 * distance) + 2 * distance
    tension_ratio = jnp.exp(friction * (pi - 2 * jnp.arcsin(offset / (2 * distance))))
    power = stress * thickness * width * (1 - 1 / tension_ratio) * pi * diameter * speed / 60
    mass = density * width * pi / 4 * jnp.sum(diameter**2 * (1 + ratio**2))
    g = {"tension_ratio": 2 - tension_ratio, "power": 0.75 * 745.6998 - power}
    return mass, g, {"belt_length": belt[0] - belt[1:]}


@PROBLEMS.add([1, 1, 1e-6, 1], [16, 16, 16e-6, 16], best_known=1616.1197651)
def rc25(x: Array) -> Values:
    """The power lost in a hydrostatic thrust bearing."""
    radius, recess, viscosity, flow = x
    weight_density, specific_heat, gravity, spin = 0.0307, 0.5, 386.4, 2 * pi * 750 / 60
    guard = 1e-5  # the organisers' own, against division by 0
    exponent = (10.04 - jnp.log10(jnp.log10(8.122e6 * viscosity + 0.8))) / 3.55
    warming = 2 * (10**exponent - 560)
    friction_loss = 9336 * flow * weight_density * specific_heat * warming
    film = spin**2 * 2 * pi * viscosity / friction_loss * (radius**4 - recess**4) / 4 - guard
    log_ratio, area = jnp.log(radius / recess), pi * (radius**2 - recess**2)
    pressure = 6 * viscosity * flow / (pi * film**3) * log_ratio
    load = pressure / 2 * area / (log_ratio - guard)
    g = {
        "load": 101000 - load,
        "inlet_pressure": pressure - 1000,
        "warming": warming - 50,
        "film_thickness": 0.001 - film,
        "recess": recess - radius,
        "exit_loss": weight_density / (gravity * pressure) * flow / (2 * pi * radius * film)
        - 0.001,
        "contact_pressure": load / (area + guard) - 5000,
    }
    return (flow * pressure / 0.7 + friction_loss) / 12, g, None


@PROBLEMS.add(
    [125, 10.5, 4.51, 0.515, 0.515, 0.4, 0.6, 0.3, 0.02, 0.6],
    [150, 31.5, 50.49, 0.6, 0.6, 0.5, 0.7, 0.4, 0.1, 0.85],
    best_known=14614.135715,
    integer=[False, False, True] + [False] * 7,
)
def rc28(x: Array) -> Values:
    """The dynamic load capacity of a ball bearing, which the code minimises."""
    pitch, ball, balls, inner, outer, least_ball, greatest_ball, wall, play, width_share = x
    outside, bore, width = 160, 90, 30
    slack = outside - bore - 2 * ball
    # The rings' offset is the base of an isosceles triangle, whose angle limits the filling.
    offset, leg = (outside - bore) / 2 - 0.75 * slack, bore / 2 + slack / 4
    filled_angle = 2 * pi - 2 * jnp.arccos(offset / (2 * leg))
    gamma = ball / pitch
    conformity = inner * (2 * outer - 1) / (outer * (2 * inner - 1))
    raceways = 1.04 * ((1 - gamma) / (1 + gamma)) ** 1.72 * conformity**0.41
    geometry = gamma**0.3 * (1 - gamma) ** 1.39 / (1 + gamma) ** (1 / 3)
    factor = 37.91 * (1 + raceways ** (10 / 3)) ** -0.3 * geometry
    factor *= (2 * inner / (2 * inner - 1)) ** 0.41
    capacity = factor * balls ** (2 / 3) * jnp.where(ball > 25.4, 3.647 * ball**1.4, ball**1.8)
    g = {
        "assembly": balls - 1 - filled_angle / (2 * jnp.arcsin(gamma)),
        "least_ball": least_ball * (outside - bore) - 2 * ball,
        "greatest_ball": 2 * ball - greatest_ball * (outside - bore),
        "width": width_share * width - ball,
        "least_pitch": 0.5 * (outside + bore) - pitch,
        "greatest_pitch": pitch - (0.5 + play) * (outside + bore),
        "outer_ring": wall * ball - 0.5 * (outside - pitch - ball),
        "inner_curvature": 0.515 - inner,
        "outer_curvature": 0.515 - outer,
    }
    return capacity, g, None


@PROBLEMS.add([20, 1, 20, 0.1], [50, 10, 50, 60], best_known=2964895.4173)
def rc29(x: Array) -> Values:
    """The yearly cost of a gas pipeline, by the spacing of its compressors and their ratio."""
    spacing, ratio, diameter, drop = x
    cost = (
        8.61e5 * jnp.sqrt(spacing / drop) * ratio * diameter ** (-2 / 3)
        + 3.69e4 * diameter
        + (7.72e8 * ratio**0.219 - 765.43e6) / spacing
    )
    return cost, {"pressure_drop": (drop + 1) / ratio**2 - 1}, None


# The 25th is out of sequence in the organisers' code too.
_WIRES = (
    *(0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.02),
    *(0.023, 0.025, 0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.08, 0.092, 0.0105),
    *(0.12, 0.135, 0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331),
    *(0.362, 0.394, 0.4375, 0.5),
)


@PROBLEMS.add(
    [0.51, 0.6, 0.51], [70.49, 3, 42.49], best_known=2.6138840583, integer=[True, False, True]
)
def rc30(x: Array) -> Values:
    """The volume of a compression spring, by its turns, its diameter and a stock wire."""
    turns, coil, wire = x[0], x[1], look_up(_WIRES, x[2])
    preload, load = 300, 1000
    index = coil / wire
    wahl_factor = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    stiffness = 11.5e6 * wire**4 / (8 * turns * coil**3)
    g = {
        "shear_stress": 8 * load * wahl_factor * coil / (pi * wire**3) - 189000,
        "free_length": load / stiffness + 1.05 * (turns + 2) * wire - 14,
        "wire": 0.2 - wire,
        "diameter": coil - 3,
        "index": 3 - index,
        "preload_deflection": preload / stiffness - 6,
        # The free length less its own parts. Computed, its round-off would decide feasibility.
        "total_deflection": jnp.zeros_like(coil),
        "working_deflection": 1.25 - (load - preload) / stiffness,
    }
    return pi**2 * coil * wire**2 * (turns + 2) / 4, g, None
