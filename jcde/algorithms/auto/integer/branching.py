"""Branching: a series of trees of branch and bound, first of all and after each round.

A local solve proves no bound, so no tree is the last word. Full trees from random starts take turns
with trees near the best point, which keep some of its integer values, until they stop gaining.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.algorithms.auto import constants as const
from jcde.algorithms.auto import scaling, stopping
from jcde.algorithms.auto.integer import relaxation, tree
from jcde.algorithms.auto.integer.tree import Tree
from jcde.algorithms.auto.phase import Context, Proposal
from jcde.algorithms.auto.settings import Settings
from jcde.algorithms.auto.stopping import Verdict
from jcde.ledger import Ledger, tally
from jcde.local.state import Node, Start, within
from jcde.operators.sampling import uniform
from jcde.points import Points, choose

_IDLE, _PROBED, _SOLVING = map(np.int32, range(3))
_DRAWS = 5  # the random numbers of a new tree, besides two for each variable


class Series(NamedTuple):
    """How a series of trees stands.

    Attributes:
        trees: How many have begun.
        stalls: The stall count: the trees since the last gain, with their weights.
        gained_at: The generation of the last gain, or in which the first tree ended.
        root: The least bound at the root of a full tree.
        varied: Whether those bounds differ, which shows that the problem is not convex.
        closed: Whether a full tree has closed.
        last_nfev: Where its share of the budget ends.
    """

    trees: Array
    stalls: Array
    gained_at: Array
    root: Array
    varied: Array
    closed: Array
    last_nfev: Array


class Branching(NamedTuple):
    """The series under way, or the last one.

    Attributes:
        fractional: The variables that it relaxes.
        is_full: Whether the tree has all integer values to choose from.
        fun: The best feasible f at the last turn.
        rounds: The rounds when the series began, or -1.
    """

    stage: Array
    series: Series
    fractional: Array
    tree: Tree
    is_full: Array
    fun: Array
    rounds: Array
    verdict: Verdict


def _new_series(ledger: Ledger) -> Series:
    zero, no, root = jnp.int32(0), jnp.bool(False), jnp.full_like(ledger.best.fun, np.inf)
    last_nfev = ledger.nfev + ledger.remaining // const.BRANCHING_PARTS
    return Series(zero, zero, ledger.generation, root, no, no, last_nfev)


def init(settings: Settings, ledger: Ledger, sampled: Points) -> Branching:
    model, no, series = ledger.model, jnp.bool(False), _new_series(ledger)
    none, verdict = jnp.zeros(model.dim, bool), Verdict(series.root, no, no)
    return Branching(
        jnp.int32(_IDLE), series, none, tree.bare(model), no, series.root, jnp.int32(-1), verdict
    )


def is_due(context: Context, own: Branching) -> Array:
    """A run that must stop by itself has a further series only for a point that trees missed."""
    ledger = context.ledger
    missed = ~stopping.stands(own.verdict, context.findings)
    missed &= ~(ledger.incumbent >= own.fun - _blur(own.fun))
    is_new = (own.rounds != context.rounds) & jnp.any(context.model.relaxable)
    wanted = (own.stage != _IDLE) | (is_new & ((own.rounds < 0) | missed | ~ledger.task.open_ended))
    return wanted & context.settings.uses("branching", "local_solves")


def accept(key: Array, context: Context, own: Branching, points: Points) -> Branching:
    fractional = relaxation.responsive(context.model, points)
    return own._replace(fractional=jnp.where(own.stage == _PROBED, fractional, own.fractional))


def propose(key: Array, context: Context, own: Branching) -> tuple[Branching, Proposal]:
    """Probes that begin a series; or take in the solve that has ended, and propose the next."""
    model, ledger, begins = context.model, context.ledger, own.stage == _IDLE
    weights, draws = jnp.split(
        uniform(key, (3 * model.dim + _DRAWS,)).astype(model.dtype), [model.dim]
    )
    fresh = own._replace(series=_new_series(ledger), fun=ledger.incumbent, rounds=context.rounds)
    own, goes_on = lax.cond(
        own.stage == _SOLVING,
        lambda: _take_in(context, own, 1 + weights),
        lambda: (fresh, jnp.bool(False)),
    )
    series = own.series
    proves = series.closed & ~series.varied
    most = jnp.where(proves, const.MOST_PROVING_STEPS, const.MOST_IDLE_STEPS)
    is_idle = ledger.generation - series.gained_at >= most
    exhausted = (~goes_on & (series.stalls >= const.TREE_PATIENCE)) | is_idle
    # On a problem that looks convex, an open node may hold a better point, so a tree must close.
    must_close = ~series.varied & ~series.closed & (series.root < np.inf)
    is_too_long = ledger.generation - series.gained_at >= const.MOST_CLOSING_STEPS
    gives_up = must_close & (
        (is_too_long & ledger.task.open_ended) | (ledger.nfev >= series.last_nfev)
    )
    exhausted &= ~must_close | gives_up
    solves = ~begins & ~exhausted & own.fractional.any() & (ledger.nfev < series.last_nfev)
    own = lax.cond(goes_on, lambda: own, lambda: _with_new_tree(context, own, draws))

    branch, rounds_it = own.tree.current, own.tree.rounds_it
    node = Node(own.fractional & ~rounds_it, branch.lower, branch.upper)
    inner = within(model, node)
    x = inner.rounded(jnp.clip(branch.x, inner.lower, inner.upper))
    radius = jnp.where(rounds_it, const.ROUNDED_RADIUS, const.RELAXATION_RADIUS)
    own = own._replace(
        stage=jnp.where(begins, _PROBED, jnp.where(solves, _SOLVING, _IDLE)),
        verdict=choose(exhausted | gives_up, _verdict(context, own, gives_up), own.verdict),
    )
    probes, wanted = relaxation.probes(model, ledger.best.x)
    relaxable, start = jnp.asarray(model.relaxable), Start(x, radius, node=node)
    return own, Proposal(probes, wanted & begins, relaxable, start, solves)


def _blur(fun: Array) -> Array:
    return jnp.finfo(fun.dtype).eps ** const.SAME_BOUND_EXPONENT * jnp.abs(fun)


def _gap(root: Array, incumbent: Array) -> Array:
    return jnp.where((root < incumbent) & (incumbent < np.inf), incumbent - root, 0)


def _take_in(context: Context, own: Branching, weights: Array) -> tuple[Branching, Array]:
    """The state after the solve of a node, and whether its tree goes on."""
    series, incumbent, solve = own.series, context.ledger.incumbent, context.solve
    assert solve.node is not None
    # Unboundedness detection may have put a solve of its own in place of the relaxation.
    bound = jnp.where(solve.node.fractional.any(), relaxation.bound_of(solve), np.inf)
    at_root = own.is_full & tree.is_at_root(own.tree)
    tolerance = const.SAME_BOUND * _gap(series.root, incumbent) + _blur(incumbent)
    differs = at_root & (series.trees > 1) & ~(jnp.abs(bound - series.root) <= tolerance)
    root = jnp.where(at_root, jnp.minimum(series.root, bound), series.root)
    margin, varied = const.NODE_GAIN * _gap(root, incumbent), series.varied | differs

    weights = jnp.where(own.fractional, weights, 0)
    # Once a second root agrees with the first, a full tree has no limit.
    is_endless = (
        at_root & (series.trees > const.TREE_CYCLE) & ~varied & ~series.closed & (root < np.inf)
    )
    nodes = jnp.where(is_endless, np.iinfo(np.int32).max, own.tree.nodes_left)
    grown, goes_on, closed = tree.grow(
        own.tree._replace(nodes_left=nodes), solve.point, bound, (root, incumbent - margin), weights
    )
    closed &= own.is_full & (root < np.inf)
    gains = own.fun - incumbent > margin + _blur(incumbent)
    stalls = jnp.where(closed & ~varied, const.CLOSED_TREE_WEIGHT, (~goes_on).astype(np.int32))
    restarts = gains | (~goes_on & (series.trees == 1))
    series = series._replace(
        stalls=jnp.where(gains, 0, series.stalls + stalls),
        gained_at=jnp.where(restarts, context.ledger.generation, series.gained_at),
        root=root,
        varied=varied,
        closed=series.closed | closed,
    )
    return own._replace(series=series, tree=grown, fun=incumbent), goes_on


def _with_new_tree(context: Context, own: Branching, draws: Array) -> Branching:
    model, series, best = context.model, own.series, context.model.rounded(context.ledger.best.x)
    (size, kind, reach, threshold, push) = draws[:_DRAWS]
    picks, shares = draws[_DRAWS:].reshape(2, -1)
    is_full = (series.trees % const.TREE_CYCLE == 0) | (series.closed & ~series.varied)
    is_full |= own.fun == np.inf
    lower, upper = model.lower + 0.5, model.upper - 0.5
    # Where one of a group must be chosen, any other must be free to replace the one that is let go.
    keeps = ~is_full & ((kind < const.EVEN_ODDS) | (best > lower))
    keeps &= picks < const.LEAST_KEPT + (const.MOST_KEPT - const.LEAST_KEPT) * size
    # Until a tree closes, every other one is a swap: it lets go of one raised value, each in turn.
    raised, swaps = (
        own.fractional & (best > lower),
        ~is_full & (series.trees % 2 == 1) & ~series.closed,
    )
    turn = series.trees // 2 % jnp.maximum(tally(raised), 1)
    keeps = jnp.where(swaps, raised & (jnp.cumsum(raised, dtype=np.int32) - 1 != turn), keeps)
    anywhere = scaling.anywhere(model, context.sample.unit, best, reach / 2, shares)
    x = jnp.where(~is_full & ~own.fractional, best, anywhere)
    depth = jnp.maximum(tally(own.fractional), const.LEAST_DEPTH)
    is_long = is_full & ((series.trees == 0) | series.closed | (own.fun == np.inf))
    nodes = depth * jnp.where(is_long, const.FULL_NODES, const.NEAR_NODES).astype(np.int32)
    # A relaxation that is not convex may always return to the best point, unless it must leave.
    last = picks == jnp.where(own.fractional & (lower < upper), picks, -1).max()
    leaves = last & ~is_full & ~swaps & series.varied & (push < const.EVEN_ODDS)
    rises = (best == lower) | ((best < upper) & (shares < const.EVEN_ODDS))
    bounds = (
        jnp.where(leaves, jnp.where(rises, best + 1, lower), jnp.where(keeps, best, lower)),
        jnp.where(leaves, jnp.where(rises, upper, best - 1), jnp.where(keeps, best, upper)),
    )
    # Rounding up decides more than rounding down: it picks one of a group, or opens a unit.
    planted = tree.planted(own.tree, *bounds, x, nodes, threshold / 2)
    series = series._replace(trees=series.trees + 1)
    return own._replace(series=series, tree=planted, is_full=is_full)


def _verdict(context: Context, own: Branching, is_open: Array) -> Verdict:
    """What a first series says that has run out of gains, if its relaxations showed the problem.

    With integer variables alone, evolution is cheap, and only a tree that closes says anything.
    """
    model, series = context.model, own.series
    sound = ~jnp.asarray(model.may_jump) & jnp.all(own.fractional == model.integer)
    sound &= (own.rounds == 0) & (own.fun < np.inf) & (series.closed | model.continuous.any())
    floor = own.fun - const.SAME_BOUND * _gap(series.root, own.fun) - _blur(own.fun)
    return Verdict(jnp.where(sound, floor, np.inf), ~series.varied, is_open)
