"""`jcde solve`."""

import contextlib
import ctypes
import dataclasses
import importlib.util
import json
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer
from typer import Argument, Option

import jcde
from jcde.analysis.certify.translation import translate
from jcde.backend.files import write_atomically
from jcde.experiments.cli import lookup
from jcde.experiments.cli.options import ALGORITHM_HELP, Instance, Seed, count
from jcde.interfaces.arguments import MAX_EVALS

_PICTURE_KINDS = (".pdf", ".png", ".svg")


def solve(
    problem: Annotated[str, Argument(help="A name such as cec2006/g07, or model.py:name.")],
    dim: Annotated[
        int | None, Option(help="The dimension of a CEC2010 or CEC2017 problem.")
    ] = None,
    algorithm: Annotated[str, Option(help=ALGORITHM_HELP)] = "auto",
    runs: Annotated[int | None, count(sys.maxsize, "The number of independent runs.")] = None,
    max_evals: Annotated[int | None, count(MAX_EVALS, "The budget of each run.")] = None,
    max_seconds: Annotated[float | None, Option(help="Stop after about this long.")] = None,
    target: Annotated[float | None, Option(help="Stop when a feasible f reaches this.")] = None,
    seed: Seed = 0,
    instance: Instance = None,
    as_json: Annotated[bool, Option("--json", help="Print the result's fields as JSON.")] = False,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the convergence, and a problem of two variables."),
    ] = None,
    certify: Annotated[
        bool, Option("--certify", help="Then bound the global optimum, by SCIP.")
    ] = False,
) -> None:
    """Solve one problem."""
    if certify and importlib.util.find_spec("pyscipopt") is None:
        raise ValueError("--certify needs PySCIPOpt: install jcde's extra `certify`.")
    if plot is not None:
        _check_picture(plot)
    with _prints_to_stderr():
        label, method = lookup.find_algorithm(algorithm)
        found = lookup.find_problem(problem, dim, instance)
        if certify:
            translate(found)  # a model that cannot be translated is refused before the search
        result = jcde.solve(
            found,
            seed,
            method,
            max_evals=max_evals,
            runs=runs,
            target=target,
            max_seconds=max_seconds,
            progress=sys.stderr.isatty(),
        )
        is_interrupted = bool(np.any(np.asarray(result.status) == jcde.Status.INTERRUPTED))
        certificate = None
        if certify and not is_interrupted:
            limit = {} if max_seconds is None else {"max_seconds": max_seconds}
            certificate = jcde.certify(found, result, progress=sys.stderr.isatty(), **limit)
            result, is_interrupted = certificate.result, certificate.interrupted
        text = _text(result, certificate, as_json)
    if not as_json:
        best_known = getattr(found, "best_known", None)
        known = "" if best_known is None else f" (best known f: {best_known:.10g})"
        text = f"{found.name} by {label}{known}\n{text}"
        if instance is not None:
            text += "\nThe data are generated, so this is not comparable with published results."
    print(text, flush=True)
    if plot is not None:
        with _prints_to_stderr():
            _draw(found, result, plot)
    if is_interrupted:
        raise typer.Exit(130)


@contextlib.contextmanager
def _prints_to_stderr() -> Iterator[None]:
    """Standard output is the result's alone, whatever the user's code or its programs print."""
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)  # or C code's buffer would follow the result
        os.dup2(kept, 1)
        os.close(kept)


def _check_picture(file: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: install jcde's extra `plot`.")
    if file.suffix.lower() not in _PICTURE_KINDS:
        raise ValueError(f"--plot needs a file that ends in {', '.join(_PICTURE_KINDS)}: {file}")
    if not file.parent.is_dir():
        raise ValueError(f"--plot cannot write {file}: there is no folder {file.parent}.")


def _draw(problem: jcde.Problem, result: jcde.Result, file: Path) -> None:
    from jcde import plot

    # A grid would call a black box far more often than the search did.
    if plot.has_landscape(problem) and not problem.black_box:
        figure: Any = plot.Figure(figsize=(10.4, 4.7), layout="constrained")
        left, right = figure.subfigures(1, 2, width_ratios=(5, 6), wspace=0.04)
        plot.convergence(result, left)
        plot.landscape(problem, result, right)
    else:
        figure = plot.convergence(result)
    write_atomically(file, plot.render(figure, file.suffix[1:].lower()))


def _text(result: jcde.Result, certificate: jcde.Certificate | None, as_json: bool) -> str:
    if not as_json:
        return str(result) if certificate is None else f"{result}\n{certificate}"
    fields = _fields(result)
    if certificate is not None:
        proof = vars(certificate) | {"infeasible": certificate.infeasible}
        fields["certificate"] = _plain({k: v for k, v in proof.items() if k != "result"})
    return json.dumps(fields, allow_nan=False)


def _fields(result: jcde.Result) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(result) if not field.metadata.get("static")]
    status_name = np.vectorize(lambda code: jcde.Status(code).name)(np.asarray(result.status))
    fields = {name: getattr(result, name) for name in names}
    if fields.pop("coordinates") is not None and result.terms.names:
        fields["named_x"] = result.named_x
    texts = {"status_name": status_name, "message": result.message}
    return _plain(fields | texts | {"first_error": result.first_error})


def _plain(value: Any) -> Any:
    """The value in JSON's own types. JSON has no NaN or infinity, so these become null."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = value.tolist()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | int | None):
        return value
    # A black box's option may be any object.
    return str(value) if jax.tree_util.all_leaves([value]) else _plain(jax.tree.leaves(value))
