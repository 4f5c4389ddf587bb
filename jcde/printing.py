"""How a result is printed."""

import collections
from typing import Any

import numpy as np

from jcde.modelling.checks import counted
from jcde.modelling.options import option_text
from jcde.status import Status

_SHOWN_CONSTRAINTS = 20
_SHOWN_VARIABLES = 60
_SHOWN_OPTIMA = 5
_SHOWN_FAILURES = 10
_LABEL_WIDTH = 9  # at least
_OPTIMAL = 1e-3  # an optimality that even float32 and finite differences reach at a local optimum


def summary(result: Any) -> str:
    """The text of a `Result` whose values are known."""
    if np.ndim(result.fun) == 0:
        return _of_one_run(result)
    if not np.size(result.fun):
        return "An empty batch of results."
    if not result.terms.has_runs:
        return _of_a_batch(result, "")
    if np.ndim(result.fun) == 1:
        return _of_runs(result)
    return _of_a_batch(result.best(), f", by the best of {counted(result.fun.shape[-1], 'run')}")


def _of_runs(result: Any) -> str:
    succeeded = np.asarray(result.success)
    heading = f"{succeeded.sum()} of {succeeded.size} runs found a feasible point"
    if succeeded.any():
        funs = np.asarray(result.fun)[succeeded]
        worst = funs.min() if result.terms.maximize else funs.max()
        heading += f" (f: median {np.median(funs):.10g}, worst {worst:.10g})"
    return f"{heading}. The best run:\n{_of_one_run(result.best())}"


def _of_a_batch(result: Any, how: str) -> str:
    """Its problems differ, so none of them is the best."""
    succeeded, statuses = np.asarray(result.success), np.asarray(result.status)
    entries = []
    for code, count in collections.Counter(statuses.ravel().tolist()).most_common():
        failed = np.argwhere((statuses == code) & ~succeeded)
        which = f", failed: {_indices_text(failed)}" if len(failed) else ""
        entries.append((Status(code).name, f"{count:,}{which}"))
    if succeeded.any():
        least, median, most = np.quantile(np.asarray(result.fun)[succeeded], [0, 0.5, 1])
        entries.append(("fun", f"from {least:.7g} to {most:.7g}, with the median {median:.7g}"))
    width = max(len(name) for name, _ in entries) + 1
    return "\n".join(
        [
            f"{succeeded.sum():,} of {counted(succeeded.size, 'problem')} succeeded{how}.",
            *(_line(name.ljust(width), text) for name, text in entries),
            "result[i] is one of them, and result.table() has them all.",
        ]
    )


def _indices_text(indices: np.ndarray) -> str:
    shown = ", ".join(str(index.tolist()) for index in indices[:_SHOWN_FAILURES])
    hidden = len(indices) - _SHOWN_FAILURES
    return shown + f" and {hidden:,} more" * (hidden > 0)


def _of_one_run(result: Any) -> str:
    digits = 10 if result.fun.dtype == np.float64 else 7
    variables = _variable_entries(result)
    width = max(_LABEL_WIDTH, *(len(name) for name, _ in variables))
    verdict = "yes" if result.feasible else f"no, violation {float(result.violation):.6g}"
    if result.feasible and (miss := np.abs(np.asarray(result.equalities))).size:
        verdict += (
            f", and the equalities hold to {miss.max():.2g}"
            if miss.any()
            else ", and the equalities hold exactly"
        )
    error_bar = f" ± {float(result.stats['fun_error']):.2g}" if "fun_error" in result.stats else ""
    entries = [
        ("fun", f"{float(result.fun):.{digits}g}{error_bar}"),
        *variables,
        ("feasible", "\n".join([verdict, *([] if result.feasible else _violated_lines(result))])),
        ("nfev", _work(result)),
    ]
    if result.success and not result.optimality <= _OPTIMAL and result.status != Status.CONVERGED:
        error = float(result.optimality)
        verdict = (
            "not known, since the KKT conditions were not checked at this point"
            if np.isnan(error)
            else f"no, this is not a local optimum: the KKT error is {error:.2g}"
        )
        entries.insert(-1, ("optimal", verdict))
    if result.optima is not None:
        entries.insert(-1, ("optima", _optima_text(result.optima)))
    if count := int(result.stats.get("nonfinite_jacobians", 0)):
        entries.append(
            ("jacobian", f"not finite at {counted(count, 'point')}, so differences were used")
        )
    if failures := int(result.stats.get("failures", 0)):
        first = "" if result.first_error is None else f"; the first: {result.first_error}"
        entries.append(("failures", f"{failures:,}{first}"))
    lines = (_line(name.ljust(width), value) for name, value in entries)
    return "\n".join([f"{Status(int(result.status)).name}: {result.message}", *lines])


def _work(result: Any) -> str:
    evaluations = counted(int(result.nfev), "evaluation")
    return evaluations + f" and {counted(int(result.njev), 'Jacobian')}" * bool(result.njev)


def _variable_entries(result: Any) -> list[tuple[str, Any]]:
    """Each variable's name, with its numbers or the text of its option."""
    layout = result.terms.layout
    if layout is None:
        return [("x", result.x)]
    nodes = layout.nodes(result.named_x, "x")
    if nodes is None:  # the user has put something else in place of x
        return [("x", str(result.x))]
    if layout.labels and layout.dim <= _SHOWN_VARIABLES and not result.terms.names:
        return list(zip(layout.names(), layout.flatten(nodes), strict=True))
    choices = dict(result.terms.names)
    return [
        (name, option_text(node) if leaf in choices else node)
        for leaf, (name, node) in enumerate(zip(layout.leaf_names(), nodes, strict=True))
    ]


def _violated_lines(result: Any) -> list[str]:
    g, h, tolerances = map(
        np.asarray, (result.inequalities, result.equalities, result.equality_tol)
    )
    lines = [
        f"    {name} = {value:.6g}, but must be <= 0"
        for name, value in zip(result.signature.inequalities, g, strict=True)
        if not value <= 0
    ] + [
        f"    {name} = {value:.6g}, but must be within {tolerance:g} of 0"
        for name, value, tolerance in zip(result.signature.equalities, h, tolerances, strict=True)
        if not abs(value) <= tolerance
    ]
    if len(lines) > _SHOWN_CONSTRAINTS:
        lines[_SHOWN_CONSTRAINTS:] = [f"    and {len(lines) - _SHOWN_CONSTRAINTS} more"]
    return lines


def _optima_text(optima: Any) -> str:
    funs = np.asarray(optima.fun)[np.asarray(optima.mask)]
    if not funs.size:
        return "none found"
    shown = ", ".join(f"{fun:.7g}" for fun in funs[:_SHOWN_OPTIMA])
    return f"{funs.size:,} listed, with f = {shown}" + ", ..." * (funs.size > _SHOWN_OPTIMA)


def _line(label: str, values: Any) -> str:
    prefix = f"  {label} "
    if isinstance(values, str):
        return prefix + values
    style: Any = {"all": "{:.7g}".format}
    return prefix + np.array2string(
        np.asarray(values), 100, prefix=prefix, threshold=_SHOWN_VARIABLES, formatter=style
    )
