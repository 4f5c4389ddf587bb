"""From a traced model to its `Sparsity`, which is kept for as long as it must be the same."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jcde.backend.compiling import Kept, waiting
from jcde.backend.interpreter import no_collections
from jcde.backend.tracing import is_traced, without_tangents
from jcde.model.program import Program
from jcde.model.sparsity import products
from jcde.model.sparsity.colouring import compression
from jcde.model.sparsity.dependence import identity, outputs_of
from jcde.model.sparsity.elimination import planned
from jcde.model.sparsity.known import Known
from jcde.model.sparsity.patterns import Pattern, Reader
from jcde.model.sparsity.structure import Entries, Limits, Sparsity, TooDense
from jcde.model.traced import TracedModel

_FEW_VARIABLES = 12  # reading the trace would cost such a model more than its zeros save


class _Finding(NamedTuple):
    """A `Sparsity` or why there is none, and the digests of the operands that this rests on."""

    outcome: Sparsity | str
    digests: dict[int, bytes]


_kept = Kept[_Finding]()


def sparsity_of(model: TracedModel, limits: Limits) -> Sparsity:
    """The model must have second derivatives. It raises `TooDense` beyond the limits."""
    operands = without_tangents(model.operands)
    is_known = tuple(not is_traced(operand) for operand in operands)
    changing = sum(
        1 << k for k, operand in enumerate(operands) if is_known[k] and not _is_structure(operand)
    )

    def find() -> _Finding:
        reader = Reader(limits.entries, changing)
        outcome: Sparsity | str
        try:
            with waiting("the sparsity pattern"), no_collections(), jax.core.eval_context():
                outcome = _analysed(model, operands, reader, limits.work)
        except TooDense as error:
            outcome = str(error)
        consulted = (k for k in range(len(operands)) if reader.consulted >> k & 1)
        return _Finding(outcome, {k: _digest(operands[k]) for k in consulted})

    def holds(old: _Finding) -> bool:
        return all(_digest(operands[k]) == digest for k, digest in old.digests.items())

    outcome = _kept.get((model.program, is_known, changing, limits), find, holds).outcome
    if isinstance(outcome, str):
        raise TooDense(outcome)
    return outcome


def _is_structure(operand: Any) -> bool:
    """Indices, masks and matrices that are mostly zero. Other numbers often change."""
    if not isinstance(getattr(operand, "dtype", None), np.dtype) or not np.ndim(operand):
        return False
    if operand.dtype.kind in "biu":
        return True
    return operand.ndim > 1 and 2 * np.count_nonzero(np.asarray(operand)) <= operand.size


def _digest(operand: Any) -> bytes:
    is_key = not isinstance(jax.typeof(operand).dtype, np.dtype)
    with jax.core.eval_context():
        array = np.asarray(jax.random.key_data(operand) if is_key else operand)
    return hashlib.sha256(array.tobytes()).digest()


def patterns(program: Program, operands: list[Any], count: int, reader: Reader) -> tuple[Any, Any]:
    """Those of the Jacobian of all `count` values, and of the Hessian of any sum of them."""
    x, modes = program.x, products.second_order(program)
    assert modes is not None
    weights = jax.ShapeDtypeStruct((count,), x.dtype)
    given = [None if is_traced(a) else Known.of(a, 1 << k) for k, a in enumerate(operands)]

    def pattern_of(product: Callable, like: Any, *others: Any) -> Any:
        def linear(operands: list[Any], *arrays: Any) -> Any:
            return product(lambda x: jax.numpy.concatenate(program.call(x, operands)), *arrays)

        closed = jax.make_jaxpr(linear)(program.operands, x, *others, like)
        vector = Pattern.of(identity(like.size, like.size), like.shape)
        (found,) = outputs_of(reader, closed, [*given, None, *[None] * len(others), vector])
        if isinstance(found, Pattern):
            return reader.matrix(found)
        return sparse.csr_array((closed.out_avals[0].size, like.size), dtype=bool)

    if program.forward:
        jacobian = pattern_of(products.pushed, x)
    else:
        jacobian = pattern_of(products.pulled, weights).T.tocsr()
    hessian = pattern_of(modes.times, x, weights)
    return jacobian, (hessian + hessian.T).tocsr()


def _analysed(model: TracedModel, operands: list[Any], reader: Reader, work: float) -> Sparsity:
    program, dim, count = model.program, model.dim, model.signature.count
    if dim <= _FEW_VARIABLES:
        jacobian, hessian = (sparse.csr_array(np.ones((rows, dim), bool)) for rows in (count, dim))
    else:
        jacobian, hessian = patterns(program, operands, count, reader)
    # The factor has at least the Hessian's entries, and costs least if they are spread evenly.
    if (hessian.nnz / dim) ** 2 * dim / 8 > work:
        raise TooDense(f"its Hessian has {hessian.nnz:,} nonzeros")
    seeds, first, second, zero = compression(jacobian, hessian, program.forward, program.reverse)
    reader.allow(zero)

    def split(entries: Entries, is_apart: np.ndarray, first_row: int) -> tuple[Any, Entries]:
        """The sources of a vector that is held apart, and the other entries."""
        sources = np.full(dim, zero, np.uint32)
        sources[entries.columns[is_apart]] = entries.sources[is_apart]
        rest = entries._replace(rows=entries.rows - first_row)
        return sources, Entries(*(part[~is_apart].astype(np.uint32) for part in rest))

    gradient, first = split(first, first.rows == 0, 1)
    diagonal, second = split(second, second.rows == second.columns, 0)
    rows = np.concatenate([second.rows, first.rows + dim])
    columns = np.concatenate([second.columns, first.columns])
    plan = planned(dim + count - 1, rows, columns, work)
    return Sparsity(seeds, gradient, diagonal, first, second, plan)
