"""The parameters that each rule understands. An equation that sets any other is refused.

A rule understands a parameter if it follows it, or if the parameter cannot change a value on the
CPU, as a sharding or a rule for derivatives cannot. A parameter of None is not set.
"""

from typing import Any

from jcde.analysis.certify.graph import Untranslatable

_INDEXING = "dimension_numbers indices_are_sorted mode out_sharding unique_indices"
_NAMES = {
    "argmax argmin": "axes index_dtype",
    "broadcast_in_dim": "broadcast_dimensions shape sharding",
    "call_hi_primitive": "_prim",
    "checkpoint remat2": "differentiated jaxpr policy prevent_cse",
    "closed_call eval_jaxpr": "call_jaxpr",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "convert_element_type": "new_dtype sharding weak_type",
    "cummax cummin cumprod cumsum": "axis reverse",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_linear_solve": "const_lengths jaxprs",
    "custom_vjp_call": "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
    "custom_vmap_call": "call in_tree out_tree rule",
    "device_put": "copy_semantics devices srcs",
    "dot_general": "dimension_numbers out_sharding precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "gather": f"{_INDEXING} fill_value slice_sizes",
    "get swap": "tree",
    "integer_pow": "y",
    "jit": """compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr
        keep_unused name out_layouts out_shardings""",
    "name": "name",
    "new_ref": "kind memory_space pin",
    "pad": "padding_config",
    "polynomial": "unroll",
    "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": "axes out_sharding",
    "reshape": "dimensions new_sizes sharding",
    "rev squeeze": "dimensions",
    "round": "rounding_method",
    "scan": "ft_in ft_out jaxpr length num_carry num_consts reverse unroll",
    # Only `.at[...].apply` gives a plain scatter an `update_jaxpr`. The others' names say theirs.
    "scatter": f"{_INDEXING} update_consts",
    "scatter-add scatter-max scatter-min scatter-mul scatter-sub": (
        f"{_INDEXING} update_consts update_jaxpr"
    ),
    "slice": "limit_indices start_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "axis sizes",
    "stack unstack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
_UNDERSTOOD = {rule: names.split() for rules, names in _NAMES.items() for rule in rules.split()}


def check_parameters(equation: Any) -> None:
    for name, value in equation.params.items():
        if value is not None and name not in _UNDERSTOOD.get(equation.primitive.name, ()):
            raise Untranslatable(f"it has the parameter `{name}`, which certify does not know")
