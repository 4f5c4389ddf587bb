"""Branching: a series of small trees of branch and bound, first of all and after each round.

A local solve proves no bound, so no tree is the last word. Full trees from random starts take turns
with trees near the best point, which keep some of its whole values, until they stop gaining.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import evidence, region, relaxation, tree
from jcde.algorithms.auto.evidence import Verdict
from jcde.algorithms.auto.relaxation import Node
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.strategy import Shared, with_solve
from jcde.algorithms.auto.tree import Tree
from jcde.algorithms.auto.trials import EVEN_ODDS
from jcde.ledger import Ledger, tally
from jcde.local.sqp import Start
from jcde.operators.sampling import uniform
from jcde.points import Points

_BUDGET_PARTS = 2  # a series takes at most one of them, of what remains
_RADIUS = 1.0  # a relaxation often ends at a corner of its box
_ROUNDED_RADIUS = 0.01  # while rounding a node moves its optimum very little
_LOTS = 5  # the random numbers of a new tree, besides two for each variable
_CYCLE = 4  # one tree of so many is full
_FULL_NODES, _NEAR_NODES = 8, 2  # for each variable that is relaxed: several dives, or a few
_LEAST_DEPTH = 8  # fewer variables count as so many, since a wide one is split again and again
_LEAST_KEPT, _MOST_KEPT = 0.3, 0.9  # the share of the whole values that a near tree keeps
# A series ends after so many trees without a gain, or so many turns, which bound its time.
_PATIENCE, _MOST_IDLE_TURNS = 48, 4000
# Where full trees close and their roots agree, the problem looks convex. Then each counts for more,
# so that 16 starts must agree as in any run, or fewer where they are long.
_PROOF, _MOST_PROVING_TURNS = 3, 1200
# Shares of the gap between the roots' bound and the best f.
_GAIN = 1e-5  # a node must promise more
_SAME_BOUND = 3e-3  # two relaxations of one convex problem end nearer to each other
_SAME_FUN = 0.4  # a power of epsilon: the relative difference that counts where there is no gap


class Series(NamedTuple):
    """How a series of trees stands.

    Attributes:
        trees: How many have begun.
        doubt: How much of the patience is used up.
        gained_at: The generation of the last gain, or in which the first tree ended.
        root: The least bound at the root of a full tree.
        varied: Whether those bounds differ, which shows that the problem is not convex.
        closed: Whether a full tree has closed.
        last_nfev: Where its share of the budget ends.
    """

    trees: Array
    doubt: Array
    gained_at: Array
    root: Array
    varied: Array
    closed: Array
    last_nfev: Array


class Branching(NamedTuple):
    """The series under way, or the last one.

    Attributes:
        fractional: The variables that it relaxes.
        is_full: Whether the tree has all whole values to choose from.
        fun: The best feasible f at the last turn.
        rounds: The rounds when the series began, or -1.
    """

    active: Array
    series: Series
    fractional: Array
    tree: Tree
    is_full: Array
    fun: Array
    rounds: Array


def _new_series(ledger: Ledger) -> Series:
    zero, no, root = jnp.int32(0), jnp.bool(False), jnp.full_like(ledger.best.fun, np.inf)
    last_nfev = ledger.nfev + ledger.remaining // _BUDGET_PARTS
    return Series(zero, zero, ledger.generation, root, no, no, last_nfev)


def init(ledger: Ledger, sampled: Points) -> Branching:
    model, no, series = ledger.model, jnp.bool(False), _new_series(ledger)
    none = jnp.zeros(model.dim, bool)
    return Branching(no, series, none, tree.bare(model), no, series.root, jnp.int32(-1))


def _rival(ledger: Ledger) -> Array:
    return jnp.where(ledger.best.violation == 0, ledger.best.fun, np.inf)


def is_due(settings: Settings, ledger: Ledger, shared: Shared, own: Branching) -> Array:
    """A run that must stop by itself has a further series only for a point that trees missed."""
    missed = ~evidence.stands(shared.evidence) & ~(_rival(ledger) >= own.fun - _blur(own.fun))
    is_new = (own.rounds != ledger.record.stats["rounds"]) & jnp.any(ledger.model.relaxable)
    wanted = own.active | (is_new & ((own.rounds < 0) | missed | ~ledger.task.open_ended))
    return wanted & settings.uses("branching", "local_solves")


def step(
    settings: Settings, key: Array, ledger: Ledger, shared: Shared, own: Branching
) -> tuple[Ledger, Shared, Branching]:
    """Take in the solve that has ended, and begin the next."""
    model = ledger.model
    weights, draws = jnp.split(
        uniform(key, (3 * model.dim + _LOTS,)).astype(model.dtype), [model.dim]
    )
    ledger, own, goes_on = lax.cond(
        own.active,
        lambda: (ledger, *_take_in(ledger, shared, own, 1 + weights)),
        lambda: (*_begin(ledger, own), jnp.bool(False)),
    )
    series = own.series
    most = jnp.where(series.closed & ~series.varied, _MOST_PROVING_TURNS, _MOST_IDLE_TURNS)
    is_idle = ledger.generation - series.gained_at >= most
    exhausted = (~goes_on & (series.doubt >= _PATIENCE)) | is_idle
    active = ~exhausted & own.fractional.any() & (ledger.nfev < series.last_nfev)
    own = lax.cond(goes_on, lambda: own, lambda: _with_new_tree(ledger, shared, own, draws))

    branch, rounds_it = own.tree.current, own.tree.rounds_it
    node = Node(own.fractional & ~rounds_it, branch.lower, branch.upper)
    inner = relaxation.enter(node, ledger)
    x = inner.model.rounded(jnp.clip(branch.x, inner.model.lower, inner.model.upper))
    start = Start(x, jnp.where(rounds_it, _ROUNDED_RADIUS, _RADIUS), False, False)
    shared = with_solve(settings, inner, shared, start)
    descent = shared.descent._replace(left=jnp.where(active, shared.descent.left, 0))
    seen = evidence.with_verdict(shared.evidence, _verdict(ledger, own), exhausted)
    shared = shared._replace(descent=descent, node=node, evidence=seen)
    return ledger, shared, own._replace(active=active)


def _begin(ledger: Ledger, own: Branching) -> tuple[Ledger, Branching]:
    ledger, fractional = relaxation.responsive(ledger)
    series, rounds = _new_series(ledger), ledger.record.stats["rounds"]
    own = own._replace(series=series, fractional=fractional, fun=_rival(ledger), rounds=rounds)
    return ledger, own


def _blur(fun: Array) -> Array:
    return jnp.finfo(fun.dtype).eps ** _SAME_FUN * jnp.abs(fun)


def _gap(root: Array, rival: Array) -> Array:
    return jnp.where((root < rival) & (rival < np.inf), rival - root, 0)


def _take_in(
    ledger: Ledger, shared: Shared, own: Branching, weights: Array
) -> tuple[Branching, Array]:
    """The state after the solve of a node, and whether its tree goes on."""
    assert shared.node is not None
    series, rival, is_relaxed = own.series, _rival(ledger), shared.node.fractional.any()
    # `pursuit` may have put a solve of its own in place of the relaxation.
    bound = jnp.where(is_relaxed, relaxation.bound_of(shared.descent), np.inf)
    at_root = own.is_full & tree.is_at_root(own.tree)
    tolerance = _SAME_BOUND * _gap(series.root, rival) + _blur(rival)
    differs = at_root & (series.trees > 1) & ~(jnp.abs(bound - series.root) <= tolerance)
    root = jnp.where(at_root, jnp.minimum(series.root, bound), series.root)
    margin, varied = _GAIN * _gap(root, rival), series.varied | differs

    weights = jnp.where(own.fractional, weights, 0)
    grown, goes_on, closed = tree.grow(
        own.tree, shared.descent.point, bound, (root, rival - margin), weights
    )
    closed &= own.is_full
    gains = own.fun - rival > margin + _blur(rival)
    doubt = series.doubt + jnp.where(closed & ~varied, _PROOF, (~goes_on).astype(np.int32))
    series = series._replace(
        doubt=jnp.where(gains, 0, doubt),
        gained_at=jnp.where(
            gains | (~goes_on & (series.trees == 1)), ledger.generation, series.gained_at
        ),
        root=root,
        varied=varied,
        closed=series.closed | closed,
    )
    return own._replace(series=series, tree=grown, fun=rival), goes_on


def _with_new_tree(ledger: Ledger, shared: Shared, own: Branching, draws: Array) -> Branching:
    model, series, best = ledger.model, own.series, ledger.model.rounded(ledger.best.x)
    (size, kind, lot, lean, push), (coins, spots) = draws[:_LOTS], draws[_LOTS:].reshape(2, -1)
    is_full = (series.trees % _CYCLE == 0) | (series.closed & ~series.varied) | (own.fun == np.inf)
    lower, upper = model.lower + 0.5, model.upper - 0.5
    # Where one of a group must be chosen, any other must be free to replace the one that is let go.
    keeps = ~is_full & ((kind < EVEN_ODDS) | (best > lower))
    keeps &= coins < _LEAST_KEPT + (_MOST_KEPT - _LEAST_KEPT) * size
    # Until a tree closes, every other one is a swap: it lets go of one raised value, each in turn.
    raised = own.fractional & (best > lower)
    its_turn = jnp.cumsum(raised, dtype=np.int32) - 1 == series.trees // 2 % jnp.maximum(
        tally(raised), 1
    )
    swaps = ~is_full & (series.trees % 2 == 1) & ~series.closed
    keeps = jnp.where(swaps, raised & ~its_turn, keeps)
    anywhere = region.anywhere(model, shared.gauge.unit, best, lot / 2, spots)
    x = jnp.where(~is_full & ~own.fractional, best, anywhere)
    depth = jnp.maximum(tally(own.fractional), _LEAST_DEPTH)
    is_long = is_full & ((series.trees == 0) | series.closed | (own.fun == np.inf))
    nodes = depth * jnp.where(is_long, _FULL_NODES, _NEAR_NODES).astype(np.int32)
    # A relaxation that is not convex may always return to the best point, unless it must leave.
    last = coins == jnp.where(own.fractional & (lower < upper), coins, -1).max()
    leaves = last & ~is_full & ~swaps & series.varied & (push < EVEN_ODDS)
    rises = (best == lower) | ((best < upper) & (spots < EVEN_ODDS))
    bounds = (
        jnp.where(leaves, jnp.where(rises, best + 1, lower), jnp.where(keeps, best, lower)),
        jnp.where(leaves, jnp.where(rises, upper, best - 1), jnp.where(keeps, best, upper)),
    )
    # Rounding up decides more than rounding down: it picks one of a group, or opens a unit.
    planted = tree.planted(own.tree, *bounds, x, nodes, lean / 2)
    series = series._replace(trees=series.trees + 1)
    return own._replace(series=series, tree=planted, is_full=is_full)


def _verdict(ledger: Ledger, own: Branching) -> Verdict:
    """What a first series says that has run out of gains, if its relaxations showed the problem.

    With whole variables alone, evolution is cheap, and only a tree that closes says anything.
    """
    model, series = ledger.model, own.series
    sound = ~jnp.asarray(model.may_jump) & jnp.all(own.fractional == model.integer)
    sound &= (own.rounds == 0) & (own.fun < np.inf) & (series.closed | model.continuous.any())
    floor = own.fun - _SAME_BOUND * _gap(series.root, own.fun) - _blur(own.fun)
    return Verdict(jnp.where(sound, floor, np.inf), ~series.varied)
