"""An algebraic model in a JSON file, as a problem for jcde and for SCIP."""

import dataclasses
import json
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jcde.experiments.assess.formulas import Formula
from jcde.modelling.problem import Problem

EQUALITY_TOL = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class AlgebraicModel:
    """Minimise f subject to g <= 0 and h = 0. `best` is the optimum."""

    name: str
    f: Formula
    g: list[Formula]
    h: list[Formula]
    lower: list[float]
    upper: list[float]
    whole: list[bool]
    best: float

    def values(self, x: Sequence[Any], library: Any) -> tuple[Any, list[Any], list[Any]]:
        g, h = ([row(x, library) for row in rows] for rows in (self.g, self.h))
        return self.f(x, library), g, h

    def problem(self) -> Problem:
        def model(x: jax.Array) -> tuple[Any, Any, Any]:
            f, g, h = self.values(list(x), jnp)
            return f, jnp.array(g) if g else None, jnp.array(h) if h else None

        box = np.array(self.lower), np.array(self.upper)
        return Problem.from_model(
            model, *box, integer=np.array(self.whole), equality_tol=EQUALITY_TOL, name=self.name
        )

    def solve_with_scip(self, max_seconds: float) -> tuple[float | None, float]:
        """The optimum if SCIP proves one in time, and the CPU seconds that it took."""
        import pyscipopt

        scip = pyscipopt.Model()
        scip.hideOutput()
        scip.setParam("limits/time", max_seconds)
        far = scip.infinity()
        x = [
            scip.addVar(lb=max(low, -far), ub=min(high, far), vtype="I" if whole else "C")
            for low, high, whole in zip(self.lower, self.upper, self.whole, strict=True)
        ]
        f, g, h = self.values(x, pyscipopt)
        ceiling = scip.addVar(lb=None)  # SCIP takes only a linear objective
        zero = pyscipopt.Expr()  # makes an expression of a row that is a constant
        for row in [f - ceiling, *g]:
            scip.addCons(zero + row <= 0)
        for row in h:
            scip.addCons(zero + row == 0)
        scip.setObjective(ceiling)
        began = time.process_time()
        scip.optimize()
        if scip.getStatus() == "userinterrupt":
            raise KeyboardInterrupt
        optimum = scip.getObjVal() if scip.getStatus() == "optimal" else None
        return optimum, time.process_time() - began


def read_model(path: Path) -> AlgebraicModel:
    """Read a file with the keys f, g, h, lower, upper, whole and best; others are ignored."""
    try:
        model = _from_entry(path.stem, json.loads(path.read_text("utf-8")))
        jax.eval_shape(model.problem().evaluate, np.zeros(len(model.whole)))  # 1/0 shows here
    except (ValueError, TypeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"{path} is not a model that can be solved: {error}") from None
    return model


def _from_entry(name: str, entry: Any) -> AlgebraicModel:
    def field(key: str, meaning: str, *kinds: type, many: bool = True) -> Any:
        value = entry.get(key) if isinstance(entry, dict) else None
        items = value if many else [value]
        if not isinstance(items, list) or any(type(item) not in kinds for item in items):
            raise ValueError(f"`{key}` must be {meaning}, got {value!r:.60}")
        return value

    def bounds(key: str, missing: float) -> list[float]:
        given = field(key, "a list of numbers or nulls", int, float, type(None))
        if len(given) != len(whole):
            raise ValueError(f"`{key}` has {len(given)} entries, but `whole` has {len(whole)}")
        return [missing if bound is None else float(bound) for bound in given]

    whole = field("whole", "a list of booleans", bool)
    f = Formula(field("f", "a formula", str, many=False), len(whole))
    g, h = ([Formula(t, len(whole)) for t in field(key, "a list of formulas", str)] for key in "gh")
    best = float(field("best", "a number", int, float, many=False))
    if not math.isfinite(best):
        raise ValueError(f"`best` must be finite, got {best}")
    lower, upper = bounds("lower", -math.inf), bounds("upper", math.inf)
    return AlgebraicModel(name, f, g, h, lower, upper, whole, best)
