"""The Gauss–Newton model of a black box's fit, from the residuals at the probes of a gradient."""

from collections.abc import Callable

import numpy as np

from jcde.model.requests import FitDerivatives

_ROUNDINGS = 16  # a probe that changes no residual by more has shown nothing of its variable


def gauss_newton(request: FitDerivatives, residuals_at: Callable, count: int) -> np.ndarray:
    """The rows that `Differentiated` has for a model with `count` values. NaN is not known.

    Args:
        residuals_at: Gives None for a point that has failed, or whose residuals are forgotten.
    """
    x = request.x
    rows, centre = np.full((count + len(x), len(x)), np.nan, x.dtype), residuals_at(x)
    if centre is None:
        return rows
    columns = np.zeros((len(x), max(len(centre), len(x))))
    for i, ends in enumerate(zip(request.probes, request.opposites, strict=True)):
        found = {end: residuals_at(np.r_[x[:i], end, x[i + 1 :]]) for end in (x[i], *ends)}
        known = sorted(end for end, residuals in found.items() if residuals is not None)
        if len(known) > 1:
            rise = found[known[-1]] - found[known[0]]
            rise *= np.abs(rise).max() > _ROUNDINGS * np.spacing(np.abs(centre).max())
            columns[i, : len(centre)] = rise / (known[-1] - known[0])
        elif len(found) > 1:
            return rows
    if np.isfinite(columns).all():
        rows[0] = 2 * columns[:, : len(centre)] @ centre
        rows[count:] = 2**0.5 * np.linalg.qr(columns.T, mode="r")
    return rows
