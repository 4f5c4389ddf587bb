"""A large quadratic program, from a guess at the rows that hold at its solution.

The guess is factored in one go, and mended by changing many rows at once, as in the primal-dual
active-set method (Hintermüller, Ito and Kunisch, 2002). That can cycle, so if it makes no headway
an interior-point method guesses anew. Where many rows are degenerate no guess is good, and that
method's own answer is taken. If it has none, rows are only dropped, which always ends at a start
that `solve_qp` can finish from.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.householder import orthonormal_columns
from jcde.local.qp.active_set import Program, Solution, review, solve_qp
from jcde.local.qp.interior_point import Estimate, estimate
from jcde.points import choose

_ROWS_A_SIZE = 80  # few rows cost less in a smaller factorisation, but each size must be compiled
_MOST_SIZES = 4
_DEPENDENT = 1000  # roundings: a row this near the span of those before it is left out
_FEW = 2  # so many rows are cheaper to add one at a time than by factoring again
_MANY = 8  # so many degenerate rows take longer to sort out than the interior-point method
_SETBACKS = 2  # rounds that may fail to lower the number of faults


class _WorkingSet(NamedTuple):
    """`sides` is 1 or -1 for rows at their upper or lower limit if `active`, else at their cap."""

    sides: Array
    active: Array


class _Factors(NamedTuple):
    """The QR factorisation of the active rows, taken as columns, and the solution on them.

    Attributes:
        order: The rows in the order of the columns; spare columns are zero.
        reflectors: With `scales`, Q in LAPACK's form, transposed. The triangle is R, transposed.
    """

    order: Array
    reflectors: Array
    scales: Array
    multipliers: Array
    dependent: Array


class _Round(NamedTuple):
    working: _WorkingSet
    factors: _Factors
    barred: Array  # rows that were found dependent
    fewest: Array  # faults in any round so far
    setbacks: Array
    rescued: Array  # whether the interior-point method has made its guess
    going: Array
    estimate: Estimate
    is_degenerate: Array  # whether that estimate is the answer


def _at_size(function: Callable[[int], Any], needed: Array, capacity: int) -> Any:
    """`function(size)`, for the least of a few fixed sizes that is enough."""
    count = min(max(round(capacity / _ROWS_A_SIZE), 1), _MOST_SIZES)
    sizes = [math.ceil(capacity * (i + 1) / count) for i in range(count)]
    branches = [functools.partial(function, size) for size in sizes]
    return lax.switch((needed > np.array(sizes, np.int32)).sum(), branches)


def _triangle(reflectors: Array, used: Array) -> Array:
    """R transposed, with 1 on the diagonal where a column is not used. Its upper half is junk."""
    size = len(used)
    return jnp.where(used[:, None] & used, reflectors[:size, :size], jnp.eye(size, dtype=bool))


def _divide(triangle: Array, right: Array, transpose: bool) -> Array:
    return lax.linalg.triangular_solve(
        triangle, right, left_side=True, lower=True, transpose_a=transpose
    )


def _pull(program: Program, working: _WorkingSet) -> tuple[Array, Array]:
    """The multipliers of the rows at their cap, and the gradient with their pull."""
    capped = ~working.active & (working.sides != 0)
    multipliers = jnp.where(capped, working.sides * program.penalty, 0)
    return multipliers, program.gradient + multipliers @ program.rows


def _targets(program: Program, sides: Array) -> Array:
    return jnp.where(sides > 0, program.upper, program.lower)


def _factor(program: Program, working: _WorkingSet) -> _Factors:
    rows, (sides, active) = program.rows, working
    capacity, held = min(rows.shape), active.sum()
    order = jnp.argsort(~active)[:capacity].astype(np.int32)
    capped, gradient = _pull(program, working)

    def factor(size: int) -> tuple[Array, ...]:
        chosen = order[:size]
        used = active[chosen]
        # As a last column, the gradient comes out in the coordinates of Q.
        columns = jnp.concatenate([jnp.where(used[:, None], rows[chosen], 0), gradient[None]])
        reflectors, scales = jnp.linalg.qr(columns.T, mode="raw")
        sound = used & (
            jnp.abs(jnp.diagonal(reflectors)[:size]) > _DEPENDENT * np.finfo(rows.dtype).eps
        )
        triangle = _triangle(reflectors, sound)
        targets = jnp.where(sound, _targets(program, sides)[chosen], 0)
        reach = _divide(triangle, targets, False) + jnp.where(sound, reflectors[size, :size], 0)
        parts = reflectors[:size], scales[:size], -_divide(triangle, reach, True), sound
        return tuple(jnp.pad(p, [(0, capacity - size)] + [(0, 0)] * (p.ndim - 1)) for p in parts)

    reflectors, scales, of_active, sound = _at_size(factor, held, capacity)
    dependent = active & ~jnp.zeros_like(active).at[order].set(sound)
    return _Factors(order, reflectors, scales, capped.at[order].add(of_active), dependent)


def _first_round(program: Program, guess: Estimate, rescued: bool) -> _Round:
    sides, active = guess.sides, guess.active
    possible = (sides != 0) & jnp.isfinite(_targets(program, sides)) & (program.penalty > 0)
    possible &= active | (program.penalty < np.inf)
    working = _WorkingSet(jnp.where(possible, sides, 0), active & possible)
    capacity, nowhere = min(program.rows.shape), jnp.zeros_like(active)
    blank = jnp.zeros_like(program.rows[:capacity])
    factors = _Factors(jnp.zeros(capacity, np.int32), blank, blank[:, 0], sides, nowhere)
    return _Round(
        working,
        factors,
        nowhere,
        jnp.int32(len(sides) + 1),
        jnp.int32(0),
        jnp.bool(rescued),
        jnp.bool(True),
        guess,
        jnp.bool(False),
    )


def _mend(program: Program, old: _Round) -> _Round:
    (sides, active), rows = old.working, program.rows
    factors = _factor(program, old.working)
    multipliers, dependent = factors.multipliers, factors.dependent
    y = -program.gradient - multipliers @ rows
    upper_side, _, wrong = review(program, y, multipliers, active, sides > 0)
    # This y is a sum of large terms, so slight violations may be its rounding.
    wrong -= 8 * np.finfo(y.dtype).eps * jnp.abs(multipliers).max()

    # With a dependent row among them, the multipliers say nothing.
    independent = ~dependent.any()
    size = sides * multipliers
    backward = independent & active & ~(size > 0)
    over = independent & active & (size > program.penalty)
    leaves, wanted = dependent | backward | over, independent & (wrong > 0) & ~old.barred

    faults = (leaves | wanted).sum(dtype=np.int32)
    setbacks = old.setbacks + (independent & (faults >= old.fewest))
    bold = setbacks < _SETBACKS
    # A narrow band, as an equality is, would only be crossed if it were let go.
    flips = bold & backward & (-size > program.upper - program.lower)
    stays = (active & ~leaves) | flips
    rank = jnp.argsort(jnp.argsort(jnp.where(wanted, -wrong, np.inf)))
    enters = bold & wanted & (rank < rows.shape[1] - stays.sum())
    going = leaves.any() | (enters.sum() > _FEW)
    is_stuck = independent & (jnp.sum(leaves | (wrong > 0)) > _MANY)
    is_degenerate = is_stuck & old.estimate.converged
    going &= ~is_degenerate
    enters &= going

    sides = jnp.where(flips, -sides, jnp.where(dependent | backward, 0, sides))
    sides = jnp.where(enters, jnp.where(upper_side, 1, -1), sides)
    fewest = jnp.where(independent, jnp.minimum(faults, old.fewest), old.fewest)
    working, barred = _WorkingSet(sides, stays | enters), old.barred | dependent
    working = choose(is_degenerate, old.working, working)
    return lax.cond(
        ~old.rescued & ((faults > _FEW) | is_stuck) & ~(bold & going),
        lambda: _first_round(program, estimate(program), rescued=True),
        lambda: _Round(
            working,
            factors,
            barred,
            fewest,
            setbacks,
            old.rescued,
            going,
            old.estimate,
            is_degenerate,
        ),
    )


def _solution(program: Program, working: _WorkingSet, factors: _Factors) -> Solution:
    rows, (sides, active) = program.rows, working

    def invert(size: int) -> Array:
        chosen, reflectors = factors.order[:size], factors.reflectors[:size]
        basis = orthonormal_columns(reflectors.T, factors.scales[:size]).T
        inverse = _divide(_triangle(reflectors, active[chosen]), basis, True)
        place = jnp.cumsum(active) - 1
        return jnp.where(active[:, None], inverse[place], 0)

    inverse = _at_size(invert, active.sum(), len(factors.order))
    y = -program.gradient - factors.multipliers @ rows
    for _ in range(2):
        y += jnp.where(active, _targets(program, sides) - rows @ y, 0) @ inverse
    return Solution(y, factors.multipliers, inverse, active)


def solve_from(program: Program, sides: Array, active: Array) -> Solution:
    """The solution, which comes quickly if the guess was good. Any guess will do.

    `sides` is 1 or -1 for the rows that are guessed to have a multiplier at their upper or lower
    limit. The `active` ones are held at that limit, and the others have their cap as multiplier.
    """
    guess = Estimate(program.gradient, sides, sides, active, jnp.bool(False))
    first = _first_round(program, guess, rescued=False)
    last = lax.while_loop(lambda round: round.going, functools.partial(_mend, program), first)
    start = _solution(program, last.working, last.factors)
    y, multipliers = last.estimate[:2]
    values = program.rows @ y
    y += (jnp.clip(values, program.lower, program.upper) - values) @ start.inverse
    start = choose(last.is_degenerate, start._replace(y=y, multipliers=multipliers), start)
    return solve_qp(program, start, is_solved=last.is_degenerate)
