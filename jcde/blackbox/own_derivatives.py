"""The derivatives that a black box brings itself, as the Jacobian of the search."""

import dataclasses
from typing import Any

import numpy as np

from jcde.backend.tracing import Static
from jcde.blackbox.calls import PointCall
from jcde.blackbox.table import CallTable, columns
from jcde.model.model import Signature
from jcde.modelling.arrays import real_array
from jcde.modelling.coding import Decoded, split_args
from jcde.modelling.outputs import named_leaves


@dataclasses.dataclass
class OwnDerivatives:
    """Whatever they do not give is NaN, which the local solver then takes by differences."""

    function: Static
    call: PointCall
    signature: Signature
    table: CallTable

    def __call__(self, x: np.ndarray) -> np.ndarray:
        found = None if self._is_barred(x) else self.call.guarded(self._jacobian, x[None])
        if found is None or isinstance(found, str):
            return np.full((self.signature.count, len(x)), np.nan, x.dtype)
        return found

    def _is_barred(self, x: np.ndarray) -> bool:
        """The gradient of f is kept from the infeasible points, as f is."""
        if not self.call.keep_feasible:
            return False
        points, rows = columns(self.table.charged)
        nearest = rows[np.abs(points - x).max(1).argmin()]
        return not (nearest[1 : 1 + len(self.signature.inequalities)] <= 0).all()

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        coding, signature = split_args(self.call.args)[0], self.signature
        function = self.function.value if coding is None else Decoded(self.function, "constraints")
        (output,) = self.call.outputs(function, x)
        if output is None or (isinstance(output, float) and output != output):
            output = None, None, None
        if not isinstance(output, tuple | list) or len(output) != 3:
            raise TypeError(
                "`derivatives` must return (df, dg, dh), with None for a part that it does not "
                f"have, got {output!r}"
            )
        names = ("f",), signature.inequalities, signature.equalities
        parts = zip(output, "fgh", names, strict=True)
        jacobian = np.vstack([_block(*part, x.shape[1]) for part in parts])
        if coding is not None:
            layout = coding.layout
            stated = layout.flatten(coding.in_units(layout.unflatten(x[0])))
            jacobian *= np.where(layout.mask_of(tuple(coding.logs)), stated, 1)
            jacobian[0] *= -1 if coding.maximizes_first else 1
        return jacobian.astype(x.dtype)


def _block(part: Any, symbol: str, names: tuple[str, ...], dim: int) -> np.ndarray:
    """The rows of df, dg or dh. Those in a dict are matched to the outputs by their names."""
    if part is None:
        return np.full((len(names), dim), np.nan)
    leaves = list(named_leaves(part, symbol))
    arrays = [real_array(leaf, f"d{symbol} of `derivatives`").astype(float) for _, leaf in leaves]
    if isinstance(part, dict):
        owners = [name.partition("[")[0] for name in names]
        if all(name.partition("[")[0] in owners for name, _ in leaves):
            places = [owners.index(name.partition("[")[0]) for name, _ in leaves]
            arrays = [arrays[i] for i in np.argsort(places, kind="stable")]
    flat = np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
    is_transposed = any(array.ndim > 1 and array.shape[-1] != dim for array in arrays)
    if flat.size != len(names) * dim or is_transposed:
        raise ValueError(
            f"d{symbol} of `derivatives` must have {len(names)} row(s), with the {dim} flat "
            f"variables on the last axis, got the shape(s) {[array.shape for array in arrays]}"
        )
    return flat.reshape(len(names), dim)
