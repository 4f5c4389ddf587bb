"""RC34 to RC43: power grids, in per-unit quantities.

No power flow is solved. The buses' voltages are variables, real parts first, and the equalities
say that the current which the lines draw from each bus is the one that its power injects.
"""

import cmath
from collections.abc import Sequence
from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.problems.definition import Definitions, Table, Values
from jcde.problems.terms import root, squares

PROBLEMS = Definitions()


def _network(name: str) -> tuple[Table, ...]:
    """Conductances, susceptances, and the buses' active and reactive loads."""
    return tuple(Table(f"Function{name}_{part}.txt") for part in "GBPQ")


_THREE_PHASE, _FEEDER, _TRANSMISSION = _network("PS1"), _network("PS2"), _network("PS11")
_ISLAND = (*_FEEDER[2:], Table("FunctionPS14_linedata.txt"))
_FEEDER_GENERATORS = (34, 35, 36, 37, 38)  # buses are counted from 1
_POWER_STATIONS = (2, 13, 22, 23, 27)


def _phasors(parts: Array) -> Array:
    return lax.complex(*parts.reshape(2, -1))


def _parts(phasors: Array) -> dict[str, Array]:
    return {"real": phasors.real, "imaginary": phasors.imag}


def _squared(phasors: Array) -> Array:
    return phasors.real**2 + phasors.imag**2


def _times(matrix: Array, phasors: Array) -> Array:
    """A real matrix times complex numbers, without making the matrix complex."""
    return lax.complex(matrix @ phasors.real, matrix @ phasors.imag)


def _at(buses: Sequence[int], size: int, values: Array) -> Array:
    """A vector over all buses that has the values at these, and 0 elsewhere."""
    placing = np.arange(1, size + 1)[:, None] == np.array(buses)
    return jnp.sum(jnp.where(placing, values, 0), axis=1)


def _drawn(conductance: Array, susceptance: Array, held: Sequence[complex], free: Array) -> Array:
    """The current into the lines at every bus. The first buses have the voltages `held`."""
    voltage = jnp.concatenate([jnp.array(held, free.dtype), free])
    return _times(conductance, voltage) + 1j * _times(susceptance, voltage)


def _injected(power: Array, voltage: Array) -> Array:
    return jnp.conj(power) * voltage * (1 / _squared(voltage))


def _loads(active: Array, reactive: Array, voltage: Array) -> Array:
    """Loads that vary as a power of the voltage, from tables with a row for each bus."""
    size = jnp.sqrt(_squared(voltage))
    return lax.complex(*(t[:, 0] * (size / t[:, 4]) ** t[:, 5] for t in (active, reactive)))


def _balances(drawn: Array, voltage: Array, power: Array, surplus: Array) -> dict[str, Array]:
    current, excess = drawn - _injected(power, voltage), power - surplus
    return _parts(current) | {"active": excess.real, "reactive": excess.imag}


@PROBLEMS.add([-1] * 118, [1] * 118, best_known=0.0, data=_THREE_PHASE)
def rc34(x: Array, conductance: Array, susceptance: Array, p: Array, q: Array) -> Values:
    """The imbalance of a transformer's three phases, by the sizes of single-phase generators."""
    voltage, power = _phasors(x[:54]), _phasors(x[54:108])
    phases = [cmath.exp(-2j * pi / 3 * phase) for phase in range(3)]
    drawn = _drawn(conductance, susceptance, phases, voltage)
    surplus = _at((9, 16, 21, 24, 30), 30, _phasors(x[108:])) + lax.complex(p, q)
    sequences = jnp.sum(jnp.array([[1, 1, 1], phases], drawn.dtype) * drawn[:3], axis=1)
    imbalance = jnp.sum(root(_squared(sequences)))  # of the zero and the negative sequence
    return imbalance, None, _balances(drawn[3:], voltage, power, surplus[3:])


def _feeder(x: Array, generated: Array, *network: Array) -> tuple[Array, dict[str, Array]]:
    """The complex power lost in a feeder of 38 buses, and its balances."""
    conductance, susceptance, p, q = network
    voltage, power = _phasors(x[:74]), _phasors(x[74:148])
    drawn = _drawn(conductance, susceptance, [1], voltage)
    surplus = _at(_FEEDER_GENERATORS, 38, generated)[1:] - _loads(p[1:], q[1:], voltage)
    return jnp.conj(drawn[0]) + jnp.sum(power), _balances(drawn[1:], voltage, power, surplus)


@PROBLEMS.add([-1] * 153, [1] * 153, best_known=0.079963854, data=_FEEDER)
def rc35(x: Array, *network: Array) -> Values:
    """The active loss of a feeder, by the sizes of five generators."""
    loss, h = _feeder(x, x[148:], *network)
    return loss.real, None, h


@PROBLEMS.add([-1] * 158, [1] * 158, best_known=0.047733529, data=_FEEDER)
def rc36(x: Array, *network: Array) -> Values:
    """The mean of a feeder's active and reactive loss, by five generators and five capacitors."""
    loss, h = _feeder(x, _phasors(x[148:]), *network)
    return (loss.real + loss.imag) / 2, None, h


def _dispatch(x: Array, *network: Array) -> tuple[Array, dict[str, Array]]:
    """The active power of the six stations of a grid of 30 buses, and its balances."""
    conductance, susceptance, p, q = network
    voltage, power = _phasors(x[:58]), _phasors(x[58:116])
    drawn = _drawn(conductance, susceptance, [1], voltage)
    surplus = _at(_POWER_STATIONS, 30, _phasors(x[116:])) - lax.complex(p, q)
    output = jnp.concatenate([drawn[:1].real, x[116:121]])  # the first makes up the difference
    return output, _balances(drawn[1:], voltage, power, surplus[1:])


def _fuel_cost(output: Array) -> Array:
    linear = jnp.array([2, 1.75, 1, 3.25, 3, 3])
    quadratic = jnp.array([0.02, 0.0175, 0.0625, 0.00834, 0.025, 0.0025])
    return jnp.sum((linear + quadratic * output) * output)


_DISPATCH_BOX = [-1] * 116 + [0] * 10, [1] * 126


@PROBLEMS.add(*_DISPATCH_BOX, best_known=0.018593563, data=_TRANSMISSION)
def rc37(x: Array, *network: Array) -> Values:
    """Optimal power flow: the active loss."""
    output, h = _dispatch(x, *network)
    return output[0] + jnp.sum(x[58:87]), None, h


@PROBLEMS.add(*_DISPATCH_BOX, best_known=2.7139366, data=_TRANSMISSION)
def rc38(x: Array, *network: Array) -> Values:
    """Optimal power flow: the cost of fuel."""
    output, h = _dispatch(x, *network)
    return _fuel_cost(output), None, h


@PROBLEMS.add(*_DISPATCH_BOX, best_known=2.7515909, data=_TRANSMISSION)
def rc39(x: Array, conductance: Array, susceptance: Array, p: Array, q: Array) -> Values:
    """Optimal power flow: the cost of fuel, and a price on the active loss."""
    output, h = _dispatch(x, conductance, susceptance, p, q)
    return _fuel_cost(output) + 0.75 * (jnp.sum(output) - jnp.sum(p)), None, h


def _island(x: Array, gains: Array, p: Array, q: Array, lines: Array) -> tuple[Array, Array, Array]:
    """The voltages, powers and current mismatches of the feeder when it is cut off from the grid.

    Its generators answer a drop in frequency with active power, and in voltage with reactive.
    """
    frequency, reference = x[74], x[75:76] + 1e-5  # the organisers' guard against division by 0
    voltage = jnp.concatenate([reference, _phasors(x[:74])])
    start, end, resistance, reactance = lines.T[:4]  # no line has a shunt or a tap
    buses = jnp.arange(1, voltage.size + 1, dtype=x.dtype)
    incidence = (start[:, None] == buses).astype(x.dtype) - (end[:, None] == buses)
    impedance = lax.complex(resistance, reactance * frequency)
    flows = _times(incidence, voltage) * jnp.conj(impedance) * (1 / _squared(impedance))
    active, reactive = (_at(_FEEDER_GENERATORS, 38, gain) for gain in gains.reshape(2, -1))
    droop = lax.complex(active * (1 - frequency), reactive * (1 - jnp.sqrt(_squared(voltage))))
    power = droop - _loads(p, q, voltage)
    return voltage, power, _times(incidence.T, flows) - _injected(power, voltage)


def _power_mismatch(voltage: Array, mismatch: Array) -> Array:
    power = voltage * jnp.conj(mismatch)
    return squares(power.real) + squares(power.imag)


@PROBLEMS.add([-1] * 74 + [0] * 2, [1] * 74 + [2] * 2, best_known=0.0, data=_ISLAND)
def rc40(x: Array, *network: Array) -> Values:
    """The power flow of an islanded microgrid: the squared mismatch of power."""
    droops = [5.102e-3, 1.502e-3, 4.506e-3, 2.253e-3, 2.253e-3, 0.05, 0.03, 0.05, 0.01, 0.1]
    voltage, _, mismatch = _island(x, 1 / jnp.array(droops, x.dtype), *network)
    return _power_mismatch(voltage, mismatch), None, _parts(mismatch)


@PROBLEMS.add([-1] * 74, [1] * 74, best_known=0.0, data=_FEEDER)
def rc41(x: Array, conductance: Array, susceptance: Array, p: Array, q: Array) -> Values:
    """The power flow of a microgrid that is connected: the squared mismatch of power."""
    voltage = _phasors(x)
    generated = _at(_FEEDER_GENERATORS, 38, jnp.array(0.2 + 0.18j, voltage.dtype))
    power = generated[1:] - _loads(p[1:], q[1:], voltage)
    mismatch = _drawn(conductance, susceptance, [1], voltage)[1:] - _injected(power, voltage)
    return _power_mismatch(voltage, mismatch), None, _parts(mismatch)


_DROOP_BOX = [-1] * 74 + [0] * 12, [1] * 74 + [2] * 2 + [500] * 10


@PROBLEMS.add(*_DROOP_BOX, best_known=0.077027102, data=_ISLAND)
def rc42(x: Array, *network: Array) -> Values:
    """The active loss of an islanded microgrid, by the gains of its droop controllers."""
    _, power, mismatch = _island(x, x[76:], *network)
    return jnp.sum(power.real), None, _parts(mismatch)


@PROBLEMS.add(*_DROOP_BOX, best_known=0.07983597, data=_ISLAND)
def rc43(x: Array, *network: Array) -> Values:
    """As RC42, for the mean of the active and the reactive loss."""
    _, power, mismatch = _island(x, x[76:], *network)
    return jnp.sum(power.real + power.imag) / 2, None, _parts(mismatch)
