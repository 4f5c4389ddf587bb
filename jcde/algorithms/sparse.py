"""`Multistart` and Auto on a large sparse problem, and the choice between sparse and dense."""

import contextlib
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import Auto
from jcde.algorithms.auto import constants as const
from jcde.algorithms.interior_point import InteriorPoint, InteriorSolves
from jcde.algorithms.multistart import Multistart, MultistartState
from jcde.algorithms.protocol import Algorithm
from jcde.algorithms.sqp import SQP
from jcde.ledger import Ledger
from jcde.local import termination
from jcde.local.scaling import finite_box, length_of
from jcde.model.model import Model
from jcde.model.sparsity.products import second_order
from jcde.model.sparsity.structure import Limits, TooDense
from jcde.model.traced import TracedModel
from jcde.points import Points, row
from jcde.status import Reason, Status

_LIMITS = Limits(entries=45_000_000, work=5e9)  # about a gigabyte, and five seconds an iteration
# Numbers of variables.
_SMALL = 50  # up to here, SQP is the better at fits and kinks, and hardly slower
_FOR_MULTISTART, _FOR_AUTO = 100, 200  # from here on, a sparse solve is by far the quicker
_DESPITE_KINKS = 500  # from here on, SQP takes minutes
_BEYOND_EVOLUTION = 2000  # and here so does the rest of Auto
_SAVING = 20  # a sparse factorisation must take so many times less arithmetic than a dense one
_SPREAD_STARTS = 16
_HOP_LENGTH, _HOP_WAVES = 0.2, 100  # a share of the scale, and the most waves along the variables


@dataclasses.dataclass(frozen=True)
class SparseMultistart(InteriorSolves):
    starts: int

    @property
    def capacity(self) -> int:
        return self.starts


@dataclasses.dataclass(frozen=True)
class SparseAuto(InteriorSolves):
    """Solves from `x0`, and then in turn from a hop and from a point anywhere in the box.

    Attributes:
        patience: Without a budget, it stops after so many solves in a row that gain nothing.
    """

    patience: int

    is_local: ClassVar[bool] = False

    @property
    def capacity(self) -> int:
        return _SPREAD_STARTS

    def default_budget(self, dim: int) -> int:
        return Auto().default_budget(dim)

    def init(self, key: Array, ledger: Ledger, seeds: Points) -> tuple[Ledger, MultistartState]:
        ledger, state = super().init(key, ledger, seeds)
        given = jnp.int32(min(max(len(seeds.x), 1), self.capacity))
        return ledger, state._replace(solves=given, gained_at=given)

    def _with_end(self, ledger: Ledger, state: MultistartState) -> MultistartState:
        assert state.gained_at is not None
        new, solve = super()._with_end(ledger, state), state.solve
        doubt = solve.accuracy * float(np.finfo(ledger.model.dtype).eps) ** const.SAME_FUN_EXPONENT
        gains = new.optima.fun.min() + doubt < state.optima.fun.min()
        ended = jnp.maximum(ledger.record.stats["local_solves"], state.gained_at)
        return new._replace(gained_at=jnp.where(gains, ended, state.gained_at))

    def _following(self, key: Array, ledger: Ledger, state: MultistartState) -> tuple[Array, Array]:
        assert state.gained_at is not None
        ended = ledger.record.stats["local_solves"]
        later = jnp.maximum(ended - state.solves, 0)
        place = jnp.where(ended < state.solves, ended, state.solves + later // 2)
        is_listed = (ended < state.solves) | ((later % 2 == 1) & (place < self.capacity))
        listed = row(state.starts, jnp.minimum(place, self.capacity - 1))
        start = jnp.where(is_listed, listed, _hop(key, ledger, state.unit))
        return start, ledger.task.open_ended & (ended - state.gained_at >= self.patience)

    def _stopped(self, ledger: Ledger, reason: Array, when: Array) -> Ledger:
        agrees = when & termination.found_optimum(reason)
        return super()._stopped(
            ledger.stop(Status.CONVERGED, agrees, Reason.STARTS_STALL), reason, when
        )


def _hop(key: Array, ledger: Ledger, unit: Array) -> Array:
    """The best point plus a wave. Noise would move neighbours apart, which constraints undo."""
    model, x = ledger.model, ledger.best.x
    waves, phase = jax.random.uniform(key, (2,), model.dtype)
    places = jnp.arange(model.dim, dtype=model.dtype) / model.dim
    wave = jnp.sin(2 * np.pi * (_HOP_WAVES**waves * places + phase))
    return jnp.clip(x + _HOP_LENGTH * wave * length_of(model, unit, jnp.abs(x)), *finite_box(model))


def refuse_black_box(algorithm: Algorithm, is_black_box: bool) -> None:
    if is_black_box and isinstance(algorithm, InteriorPoint):
        raise ValueError(
            "InteriorPoint reads exact derivatives from a model that JAX can trace, and this is a "
            "black box: use jcde.SQP(), or write the model with jax.numpy"
        )


def for_model(algorithm: Algorithm, model: Model) -> tuple[Algorithm, Model]:
    """The algorithm that does this one's work on the model, and the model with what that needs."""
    if not isinstance(model, TracedModel) or model.signature.objectives > 1:
        return algorithm, model
    if isinstance(algorithm, InteriorPoint):
        return _for_interior_point(algorithm, model)
    sparse = _sparse_form(algorithm, model)
    if sparse is not None and second_order(model.program) is not None:
        size = model.dim * (model.dim + model.signature.count)
        work = min(model.dim * size / (3 * _SAVING), _LIMITS.work)
        with contextlib.suppress(TooDense):
            return sparse, _with_sparsity(model, Limits(min(4 * size, _LIMITS.entries), work))
    return algorithm, model


def _for_interior_point(algorithm: InteriorPoint, model: TracedModel) -> tuple[Algorithm, Model]:
    suits_sqp = model.dim <= _SMALL and (model.is_least_squares or not model.is_smooth)
    if suits_sqp or second_order(model.program) is None:
        return SQP("exact", algorithm.tolerance, algorithm.max_iterations), model
    try:
        return algorithm, _with_sparsity(model, _LIMITS)
    except TooDense as error:
        raise ValueError(
            f"this problem of {model.dim:,} variables is too dense for InteriorPoint: {error}. "
            "Give each sum, mean or state that many terms depend on a variable and an equality of "
            "its own. Under jit, keep index arrays in NumPy, and out of the traced arguments"
        ) from None


def _sparse_form(algorithm: Any, model: TracedModel) -> InteriorSolves | None:
    """What would stand in for the algorithm, if the model is large enough and proves sparse."""
    if type(algorithm) not in (Multistart, Auto) or algorithm.jacobian != "exact":
        return None
    if model.dim < _FOR_MULTISTART or not (model.dim >= _DESPITE_KINKS or model.is_smooth):
        return None
    if isinstance(algorithm, Multistart):
        return SparseMultistart(algorithm.starts)
    # Evolution and moves of single variables are of little use among so many constraints.
    is_constrained = model.dim >= _FOR_AUTO and 4 * model.signature.count > model.dim
    is_plain = algorithm.without is None and not model.has_integers
    if is_plain and (is_constrained or model.dim > _BEYOND_EVOLUTION):
        return SparseAuto(const.EFFORTS[algorithm.effort].agreeing // 2)
    return None


def _with_sparsity(model: TracedModel, limits: Limits) -> TracedModel:
    from jcde.model.sparsity.analysis import sparsity_of  # SciPy's sparse matrices are slow to load

    return dataclasses.replace(model, sparsity=sparsity_of(model, limits))
