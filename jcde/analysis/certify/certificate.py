"""The answer of `certify`."""

import dataclasses
import math

from jcde.result import Result


@dataclasses.dataclass(frozen=True, repr=False)
class Certificate:
    """A bound on the global optimum, and the best point known. It prints in plain words.

    Attributes:
        bound: No feasible point has a better f, by more than `tolerance`. With `maximize` it is an
            upper bound. Where nothing is known it is −∞, and for a problem that is proved
            infeasible +∞; with `maximize`, the reverse.
        result: The result that was given, or a better one after a local solve. One that gains by
            missing an equality is replaced too, unless the problem states an `equality_tol`.
        gap: The distance from `result.fun` to `bound`, over |f|. So that an optimum of 0 can be
            proved, |f| counts as at least 0.01, or less for an objective in small units. The gap is
            infinite without a feasible point, unless the problem is proved infeasible.
        proved: Whether the gap is within the one asked for, or the problem is proved infeasible.
        message: Why it ended.
        tolerance: How far SCIP's floating-point tolerances are taken to move the bound.
        seconds: How long SCIP ran.
        interrupted: Whether Ctrl-C ended it.
        exact_equalities: Whether the bound is for h = 0, as it usually is without an
            `equality_tol`. A point that misses an equality within the tolerance may then beat it.
    """

    bound: float
    result: Result
    gap: float
    proved: bool
    message: str
    tolerance: float
    seconds: float
    interrupted: bool
    exact_equalities: bool

    @property
    def infeasible(self) -> bool:
        """Whether it is proved that no point is feasible."""
        return self.proved and math.isinf(self.bound)

    def __repr__(self) -> str:
        lines = [f"{'PROVED' if self.proved else 'NOT PROVED'}: {self.message}"]
        if not self.infeasible:
            side = "above" if self.result.terms.maximize else "below"
            found = f"{float(self.result.fun):.10g}" if self.result.success else "no feasible point"
            point = "feasible point with h = 0" if self.exact_equalities else "feasible point"
            bound = f"no {point} has f {side} {self.bound:.10g}"
            lines += [
                f"  fun       {found}",
                f"  bound     {bound if math.isfinite(self.bound) else 'none'}",
            ]
            lines += [f"  gap       {self.gap:.2g}"] * math.isfinite(self.gap)
        return "\n".join(lines)
