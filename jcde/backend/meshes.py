"""A search among a user's own devices and meshes. No run needs anything of another device."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jax.sharding import PartitionSpec

from jcde.backend import private
from jcde.backend.tracing import PyTree, is_traced, on_cpu


def _committed_devices(tree: PyTree) -> set:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return {
        device
        for array in arrays
        if not is_traced(array) and array.committed
        for device in array.devices()
    }


def is_placed(tree: PyTree) -> bool:
    """Whether the user has said where to compute: by a mesh, a default device or these arrays."""
    chosen = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    return chosen or bool(_committed_devices(tree))


def lone_cpu(tree: PyTree) -> Any:
    """The default device, if it is a CPU and nothing places these arrays elsewhere; else None."""
    if not on_cpu() or not jax.sharding.get_abstract_mesh().empty:
        return None
    device = jax.default_device.value
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    return device if _committed_devices(tree) <= {device} else None


def host() -> Any:
    """A CPU for jcde's own arithmetic; the default device if JAX was started without a CPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def beside(tree: PyTree) -> contextlib.AbstractContextManager:
    """Within this, the default device is the one that these arrays are committed to, if any."""
    devices = _committed_devices(tree)
    return jax.default_device(*devices) if len(devices) == 1 else contextlib.nullcontext()


def is_bound_to_a_mesh(jaxpr: Any) -> bool:
    """Whether it closes over an array whose type names a mesh, as `vmap` of a sharded one gives."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return any(variable.aval.sharding.mesh.explicit_axes for variable in inputs)


def on_the_current_mesh(array: jax.Array) -> jax.Array:
    """A constant of a trace that was made outside the mesh has none, and some operations object.

    An output that is sharded, as the residuals of sharded data are, is gathered.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return array
    if mesh.explicit_axes and any(jax.typeof(array).sharding.spec):
        array = jax.sharding.reshard(array, PartitionSpec())
    return array + jnp.zeros(array.shape, array.dtype)


def on_each_device(function: Callable, is_bound: bool) -> Callable:
    """The same function of array pytrees, but JAX's types for meshes do not reach into it.

    Args:
        is_bound: Whether the function evaluates a trace that `is_bound_to_a_mesh`.
    """

    def call(*arguments: Any) -> Any:
        types = list(map(jax.typeof, jax.tree.leaves(arguments)))
        varying = frozenset().union(*(aval.mat.varying for aval in types))
        if varying:
            return _unchecked(function, varying)(*arguments)
        mesh = next((a.sharding.mesh for a in types if a.sharding.mesh.explicit_axes), None)
        if mesh is None:
            return function(*arguments)
        is_set = not jax.sharding.get_abstract_mesh().empty
        with jax.sharding.use_abstract_mesh(mesh):
            return _over_shards(function, may_split=not (is_set or is_bound))(*arguments)

    return call


# A call that JAX does not look into, since it checks types again whenever it transforms or lowers.
_opaque = Primitive("jcde_unchecked")
_opaque.multiple_results = True
_opaque.def_abstract_eval(lambda *_, traced: traced.out_avals)


def _lower_opaque(context: Any, *operands: Any, traced: Any) -> Any:
    with private.part("_check_vma")(False):
        return mlir.lower_fun(jaxpr_as_fun(traced))(context, *operands)


mlir.register_lowering(_opaque, _lower_opaque)


def _unchecked(function: Callable, varying: frozenset) -> Callable:
    """Under `shard_map`, each loop's carry would have to vary over the devices from its start."""
    check_types = private.part("_check_vma")
    if check_types is None:
        raise TypeError("with this version of JAX, `solve` needs shard_map(..., check_vma=False)")

    def plain(*arguments: Any) -> Any:
        # Without the check, the result of any operation no longer says that it varies.
        return function(*jax.tree.map(lambda leaf: lax.select(True, leaf, leaf), arguments))

    @custom_vmap
    def call(*arguments: Any) -> Any:
        with check_types(False):
            traced, shapes = jax.make_jaxpr(plain, return_shape=True)(*arguments)
        outputs = [
            lax.pcast(leaf, tuple(varying - jax.typeof(leaf).mat.varying), to="varying")
            for leaf in _opaque.bind(*jax.tree.leaves(arguments), traced=traced)
        ]
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    @call.def_vmap
    def batch(size: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        mapped = jax.vmap(function, jax.tree.map(lambda own: 0 if own else None, tuple(batched)))
        outputs = _unchecked(mapped, varying)(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call


def _over_shards(function: Callable, may_split: bool) -> Callable:
    """For `vmap` along a sharded axis, over which JAX refuses to loop.

    Each device takes its own part of the batch. But a model that was traced under `jax.set_mesh`,
    or that closes over the batch, is bound to that mesh and cannot enter `shard_map`. Then each
    device takes the whole batch.
    """
    single = custom_vmap(function)

    @single.def_vmap
    def batch(size: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(batched), strict=True)
        axis = next(jax.typeof(leaf).sharding.spec[0] for leaf, own in pairs if own)
        split, whole = PartitionSpec(axis), PartitionSpec()
        mapped = jax.vmap(function, jax.tree.map(lambda own: 0 if own else None, tuple(batched)))
        if axis is not None and may_split:
            specs = jax.tree.map(lambda own: split if own else whole, tuple(batched))
            mapped = jax.shard_map(mapped, in_specs=specs, out_specs=split, check_vma=False)
            outputs = mapped(*jax.sharding.reshard(arguments, specs))
        else:
            outputs = jax.sharding.reshard(mapped(*jax.sharding.reshard(arguments, whole)), split)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return single
