"""A quadratic program, by a dual active-set method after Goldfarb and Idnani (1983).

Only matrix-vector products and rank-one updates are used, so that it compiles to one kernel.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_DEPENDENT_EXPONENT = 2 / 3  # finite differences leave such a square of a dependent row


class Program(NamedTuple):
    """Minimise |y|²/2 + gradient·y + Σ penalty × (how far rows·y is outside [lower, upper]).

    An infinite penalty makes a hard constraint. A finite one caps the row's multiplier, so that
    inconsistent rows still have a solution. Each row must have length 1 or 0; it counts as met
    when it is within `slack` of its limits. One that depends on the active rows, as a repeated
    equality does, may miss them by its `tolerance`.
    """

    gradient: Array
    rows: Array
    lower: Array
    upper: Array
    penalty: Array
    slack: Array
    tolerance: Any = 0


class Solution(NamedTuple):
    """The minimiser and its active set.

    Attributes:
        y: The minimiser.
        multipliers: Positive at a row's upper limit and negative at its lower one.
        inverse: The transposed pseudoinverse of the active rows, and zero in the others: the
            least move that changes the active rows by r is `r @ inverse`.
        active: Which rows are held at a limit. They are linearly independent.
    """

    y: Array
    multipliers: Array
    inverse: Array
    active: Array


class _Search(NamedTuple):
    solution: Solution
    upper_side: Array  # which limit each multiplier belongs to
    entering: Array  # the row that is being brought to its limit, or -1
    steps_left: Array
    slack: Array


class Review(NamedTuple):
    """How each row stands at a point.

    Attributes:
        upper_side: Which limit it is held at, has a multiplier for, or is beyond.
        excess: How far it is beyond that limit.
        wrong: Positive if it is not held, yet violated below its cap or met with a multiplier.
    """

    upper_side: Array
    excess: Array
    wrong: Array


def review(
    program: Program, y: Array, multipliers: Array, active: Array, upper_side: Array
) -> Review:
    _, rows, lower, upper, penalty, slack, _ = program
    values = rows @ y
    upper_side = jnp.where(active | (multipliers != 0), upper_side, values > upper)
    excess = jnp.where(upper_side, values - upper, lower - values)
    size = jnp.where(upper_side, 1, -1).astype(y.dtype) * multipliers
    wrong = jnp.maximum(jnp.where(size < penalty, excess, 0), jnp.where(size > 0, -excess, 0))
    rounding = 8 * jnp.finfo(y.dtype).eps * jnp.sqrt(y @ y)
    return Review(upper_side, excess, jnp.where(active, 0, wrong - slack - rounding))


def solve_qp(program: Program, start: Solution | None = None, is_solved: Any = False) -> Solution:
    """The solution, reached by one change of the active set at a time.

    A `start` must be the minimiser on its active rows, with multipliers between 0 and their caps.
    If it `is_solved` already, it comes back as it is.
    """
    gradient, rows, lower, upper, penalty, _, tolerance = program
    count = len(rows)
    eps = jnp.finfo(rows.dtype).eps
    index = jnp.arange(count, dtype=jnp.int32)

    def advance(search: _Search) -> _Search:
        (y, multipliers, inverse, active), upper_side, entering, steps_left, slack = search
        # Rounding drifts the active rows off their limits, and their duplicates would then cycle.
        y += jnp.where(active, jnp.where(upper_side, upper, lower) - rows @ y, 0) @ inverse
        upper_side, excess, wrong = review(
            program._replace(slack=slack), y, multipliers, active, upper_side
        )
        side = jnp.where(upper_side, 1, -1).astype(y.dtype)
        size = side * multipliers
        row = jnp.where(entering < 0, lax.argmax(wrong, 0, jnp.int32), entering)
        chosen = index == row
        sign = jnp.sign(excess[row]) * side[row]

        # Split the row into a combination of the active rows and a rest; twice, for accuracy.
        combination = inverse @ rows[row]
        combination += inverse @ (rows[row] - combination @ rows)
        rest = rows[row] - combination @ rows
        square = rest @ rest
        independent = square > (100 * eps) ** 2
        change = jnp.where(chosen, 1, -combination)

        # Move until the row reaches its limit, or some multiplier reaches 0 or its cap.
        rate = side * sign * change
        end = jnp.where(rate > 0, penalty, 0)
        reach = jnp.where(jnp.abs(rate) > 100 * eps, jnp.maximum((end - size) / rate, 0), jnp.inf)
        blocker = lax.argmin(reach, 0, jnp.int32)
        full = jnp.where(independent, jnp.abs(excess[row]) / square, jnp.inf)
        length = jnp.minimum(full, reach[blocker])
        going = ((entering >= 0) | (wrong[row] > 0)) & (length < jnp.inf)
        is_dependent = (square < eps**_DEPENDENT_EXPONENT) & (wrong[row] > 0) & (entering < 0)
        excused = is_dependent & chosen & (multipliers == 0) & (excess <= tolerance)
        going &= ~excused.any()
        length = jnp.where(going, length, 0)
        adds = going & (full <= reach[blocker])
        blocked = going & ~adds & (index == blocker)
        drops = going & ~adds & (blocker != row)

        # Adding a row and dropping one are both a rank-one change of the pseudoinverse.
        right = jnp.where(adds, rest, inverse[blocker])
        left = jnp.where(adds, change, -(inverse @ right)) / (right @ right)
        active = (active | (adds & chosen)) & ~blocked
        inverse = inverse + jnp.where(adds | drops, left, 0)[:, None] * right
        solution = Solution(
            y - jnp.where(independent, sign * length, 0) * rest,
            jnp.where(blocked, side * end, multipliers + sign * length * change),
            jnp.where(active[:, None], inverse, 0),
            active,
        )
        steps_left = jnp.where(going | excused.any(), steps_left - 1, 0)
        slack = jnp.where(excused, tolerance, slack)
        return _Search(solution, upper_side, jnp.where(drops, row, -1), steps_left, slack)

    steps = jnp.int32(10 + 6 * count)
    if start is None:
        upper_side = jnp.zeros(count, bool)
        start = Solution(-gradient, jnp.zeros_like(lower), jnp.zeros_like(rows), upper_side)
    else:
        upper_side = start.multipliers > 0
        wrong = review(program, start.y, start.multipliers, start.active, upper_side).wrong
        steps = jnp.where(jnp.any(wrong > 0) & jnp.logical_not(is_solved), steps, 0)
    first = _Search(start, upper_side, jnp.int32(-1), steps, program.slack)
    return lax.while_loop(lambda search: search.steps_left > 0, advance, first).solution
