"""A trace that only this process's CPU can run, with a stand-in for any other use of it."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

_either = Primitive("jcde_here_or_anywhere")
_either.multiple_results = True
_either.def_effectful_abstract_eval(lambda *_, traced, **__: (traced.out_avals, traced.effects))
_either.def_impl(lambda *leaves, **params: jax.jit(lambda: _either.bind(*leaves, **params))())


def _lower(context: Any, *operands: Any, traced: Any, prepare: Callable, anywhere: Callable) -> Any:
    module = context.module_context
    is_exported = getattr(module.lowering_parameters, "for_export", False)
    if is_exported or tuple(module.platforms) != ("cpu",):
        return mlir.lower_fun(anywhere)(context, *operands)
    prepare()
    return mlir.lower_fun(jaxpr_as_fun(traced))(context, *operands)


mlir.register_lowering(_either, _lower)


def portable(here: Callable, prepare: Callable[[], Any], anywhere: Callable) -> Callable:
    """`here`, after `prepare`; but `anywhere` once it is exported or lowered for another device.

    Both are functions of array pytrees that close over no tracer. The second is traced only then.
    """

    def call(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(here, return_shape=True)(*arguments)
        leaves, structure = jax.tree.flatten(arguments)

        def flat(*leaves: Any) -> list[Any]:
            return jax.tree.leaves(anywhere(*jax.tree.unflatten(structure, leaves)))

        outputs = _either.bind(*leaves, traced=traced, prepare=prepare, anywhere=flat)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call
