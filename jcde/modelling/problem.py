"""The problem as the user states it."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.backend.tracing import PyTree, Static, is_traced
from jcde.modelling.arrays import real_array
from jcde.modelling.bounds import check_bounds
from jcde.modelling.checks import check_number
from jcde.modelling.coding import Coding, LogRange, read_maximize, split_args, with_options
from jcde.modelling.functions import Joint, Separate, SumOfSquares
from jcde.modelling.given_points import read_points
from jcde.modelling.outputs import flat_outputs
from jcde.modelling.resolution import check_ranges, relative_tolerance, warn_of_tolerance
from jcde.modelling.variables import Variables, from_bounds, from_descriptions
from jcde.modelling.vectorized import Vectorized


class _Unset:
    """In place of a bound that was not given: None would mean that there is no bound."""

    def __repr__(self) -> str:
        return "..."


UNSET: Any = _Unset()


class Problem:
    """Minimise `objective(x, *args)` within bounds, subject to g(x) <= 0 and h(x) = 0.

    Every function is called on one point, and only on points within the bounds. A Problem is a
    pytree: its functions and sizes are static; its numbers and `args` are traced.

    Args:
        objective: Returns the number to minimise. None asks for any feasible point.
        lower: Arrays, lists of numbers, or a pytree of them; `x` has the same structure. None, or
            an infinity, is no bound. The labels of a pandas Series are matched, as a dict's are.
        upper: Likewise. A scalar is broadcast against the other bound. Equal bounds fix a variable.
        variables: In place of `lower`, `upper` and `integer`: a `Real`, `Integer` or `Choice`, or
            a pytree of them. `x` has the same structure.
        maximize: True to maximise. With several objectives, it may be a list with one for each,
            or a dict by their names.
        inequalities: A function, or a list or dict of functions, whose values must be <= 0. Each
            returns a scalar, an array, or a tuple, list or dict of them. Dict keys are names.
        equalities: Likewise, for values that must be 0.
        args: Further arguments of every function.
        integer: A boolean mask, shaped like the bounds, of the variables that are integers.
        equality_tol: A number, or one per equality: a band around 0 that the search may use. By
            default it aims at 0, and a point may miss that by 1e-6 of the equality's own size, or
            by 1e-4 in float32.
        name: A label for tables and plots.
        black_box: True for code that JAX cannot trace. It then receives NumPy arrays, in float64.
        catch: The exception types that mean a failed call of a black box, not the end of the solve.
        timeout: The seconds after which a call of a black box counts as failed.
        vectorized: True if the functions take many points at once, on a leading axis.
        derivatives: A black box's own: `derivatives(x, *args)` returns (df, dg, dh), with the flat
            variables on the last axis. A part that is None is absent, or is taken by differences.
        keep_feasible: True to call a black box's objective only where every inequality holds.
        noisy: True if calls of a black box at one point differ. The result then holds the means
            of fresh calls at its point.

    Examples:
        >>> problem = Problem(lambda x: x.sum(), [-2, -2], 2, inequalities=lambda x: x @ x - 1)
        >>> f, g, h = problem.evaluate([1.0, 1.0])
        >>> float(f), g.tolist(), h.tolist()
        (2.0, [1.0], [])
    """

    _traced_fields: ClassVar[tuple[str, ...]] = (
        "lower",
        "upper",
        "args",
        "equality_tol",
        "options",
    )
    _static_fields: ClassVar[tuple[str, ...]] = (
        "functions",
        "layout",
        "name",
        "black_box",
        "catch",
        "timeout",
        "logs",
        "maximize",
        "vectorized",
        "derivatives",
        "keep_feasible",
        "noisy",
        "states_tolerance",
    )
    # Whether every g must be at most 0, even where two of them together state an equality.
    has_strict_inequalities: ClassVar[bool] = False

    def __init__(
        self,
        objective: Callable | None,
        lower: PyTree = UNSET,
        upper: PyTree = UNSET,
        *,
        variables: PyTree = None,
        maximize: Any = False,
        inequalities: Any = None,
        equalities: Any = None,
        args: Any = (),
        integer: PyTree = None,
        equality_tol: Any = None,
        name: str | None = None,
        black_box: bool = False,
        catch: Any = (),
        timeout: float | None = None,
        vectorized: bool = False,
        derivatives: Callable | None = None,
        keep_feasible: bool = False,
        noisy: bool = False,
    ) -> None:
        functions = Separate.of(objective, inequalities, equalities)
        lower, upper, self.layout, self.logs, self.options = _read_variables(
            lower, upper, integer, variables, black_box
        )
        self.maximize = read_maximize(maximize)
        if not is_traced((lower, upper)):
            check_bounds(self.layout, *map(self.layout.flatten, (lower, upper)))
        # A lone array or dict is one argument, as in SciPy.
        self.args = tuple(args) if type(args) in (tuple, list) else (args,)
        self.name = name
        self.black_box = bool(black_box)
        self.catch, self.timeout = _read_failures(catch, timeout, self.black_box)
        _check_simulator(self.black_box, vectorized, derivatives, keep_feasible, noisy)
        self.vectorized, self.keep_feasible = bool(vectorized), bool(keep_feasible)
        self.noisy, self.derivatives = bool(noisy), None
        if derivatives is not None:
            self.derivatives = self._on_one_point(Static(derivatives))
        self.functions: Separate | Joint = functions.wrapped(self._on_one_point)
        self.states_tolerance = equality_tol is not None
        tolerance = _read_tolerance(equality_tol, jax.tree.leaves(lower)[0].dtype)
        check_ranges(self.layout, lower, upper, self.logs)
        warn_of_tolerance(tolerance)
        with jax.ensure_compile_time_eval():
            self.lower, self.upper, self.equality_tol = jax.tree.map(
                lambda leaf: leaf if is_traced(leaf) or black_box else jax.device_put(leaf),
                (lower, upper, tolerance),
            )

    def _on_one_point(self, function: Static) -> Static:
        if not self.vectorized:
            return function
        objects = tuple(choice.leaf for choice in self.options if choice.table is None)
        return Static(Vectorized(function, self.layout, objects))

    @classmethod
    def from_model(
        cls,
        model: Callable,
        lower: PyTree = UNSET,
        upper: PyTree = UNSET,
        *,
        variables: PyTree = None,
        maximize: Any = False,
        args: Any = (),
        integer: PyTree = None,
        equality_tol: Any = None,
        name: str | None = None,
        black_box: bool = False,
        catch: Any = (),
        timeout: float | None = None,
        vectorized: bool = False,
        derivatives: Callable | None = None,
        keep_feasible: bool = False,
        noisy: bool = False,
        has_aux: bool = False,
    ) -> Self:
        """A problem whose `model(x, *args)` returns (f, g, h) at once; g or h may be None.

        With `has_aux` it returns ((f, g, h), aux), and `result.aux` is that of the answer.
        """
        _check_flag("has_aux", has_aux)
        if keep_feasible:
            raise ValueError(
                "`keep_feasible` is for separate functions, since one model gives f together with "
                "the inequalities: use Problem(objective, ..., inequalities=...)"
            )
        if not callable(model):
            raise TypeError(f"`model` must be a function, got {model!r}")
        problem = cls.__new__(cls)
        Problem.__init__(
            problem,
            None,
            lower,
            upper,
            variables=variables,
            maximize=maximize,
            args=args,
            integer=integer,
            equality_tol=equality_tol,
            name=name,
            black_box=black_box,
            catch=catch,
            timeout=timeout,
            vectorized=vectorized,
            derivatives=derivatives,
            noisy=noisy,
        )
        problem.functions = Joint(problem._on_one_point(Static(model)), bool(has_aux))
        return problem

    @classmethod
    def least_squares(
        cls, residuals: Callable, lower: PyTree = UNSET, upper: PyTree = UNSET, **statement: Any
    ) -> Self:
        """A fit, or a system of equations: f is the sum of the squares of `residuals(x, *args)`.

        Args:
            residuals: Returns an array, or a pytree of arrays, of the same size at every point.
            lower: As for `Problem`.
            upper: Likewise.
            statement: The other arguments of `Problem`, except `maximize`.

        Examples:
            >>> line = Problem.least_squares(lambda x: x * np.arange(3) - 1, None, None)
            >>> float(line.evaluate(2.0)[0])
            11.0
        """
        if not callable(residuals):
            raise TypeError(f"`residuals` must be a function, got {residuals!r}")
        problem = cls.__new__(cls)
        Problem.__init__(problem, SumOfSquares(Static(residuals)), lower, upper, **statement)
        if problem.maximize:
            raise ValueError("`maximize` is not for a fit, whose sum of squares is minimised")
        return problem

    @property
    def dim(self) -> int:
        """The number of scalar variables."""
        return self.layout.dim

    @property
    def dtype(self) -> np.dtype:
        dtype = jax.tree.leaves(self.lower)[0].dtype
        return dtype if self.black_box else jax.dtypes.canonicalize_dtype(dtype)

    @property
    def is_least_squares(self) -> bool:
        """Whether `Problem.least_squares` made it."""
        return isinstance(self.functions.function.value, SumOfSquares)

    @property
    def has_aux(self) -> bool:
        return isinstance(self.functions, Joint) and self.functions.has_aux

    def evaluate(self, x: PyTree) -> tuple[Array, Array, Array]:
        """f, g and h at one point; g and h are flat, and possibly empty."""
        rows = read_points(self.layout, self.options, x, "x")
        if len(rows) != 1:
            raise ValueError(f"`x` must be one point, got {len(rows)}: use jax.vmap for several")
        xp = np if self.black_box else jnp
        point = self.layout.unflatten(xp.array(rows[0], self.dtype))
        point = with_options(self.layout, self.options, point)
        f, g, h = flat_outputs(self.functions(point, *self.args), self.dtype, xp)
        return f, g.values, h.values

    def coding(self) -> Coding | None:
        """The translation to the search's terms, or None if they are the user's own."""
        if not (self.logs or self.options or self.maximize):
            return None
        lower, upper = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        logs = {leaf: LogRange.of(lower[leaf], upper[leaf]) for leaf in self.logs}
        return Coding(logs, self.options, self.layout, self.maximize)

    def searched(self) -> Self:
        """The same problem in the search's terms: minimised, with logarithms and indices for x."""
        coding = self.coding()
        if coding is None:
            return self
        plain = copy.copy(self)
        plain.lower, plain.upper = coding.bounds(self.lower, self.upper)
        plain.functions, plain.args = self.functions.decoded(), (coding, *self.args)
        plain.logs, plain.options, plain.maximize = (), (), False
        return plain

    def calling_convention(self) -> str:
        """A note for an error in the user's functions."""
        return self.layout.calling_convention(len(split_args(self.args)[1]))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r}, dim={self.dim})"

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return (
            [getattr(self, field) for field in self._traced_fields],
            tuple(getattr(self, field) for field in self._static_fields),
        )

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], traced: list[Any]) -> Self:
        problem = cls.__new__(cls)
        fields = cls._traced_fields + cls._static_fields
        vars(problem).update(zip(fields, (*traced, *static), strict=True))
        return problem


jax.tree_util.register_pytree_node_class(Problem)


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        advice = ". Wrap the function, as in jcde.Problem(f, lower, upper)" * callable(problem)
        raise TypeError(f"`problem` must be a jcde.Problem, got a {type(problem).__name__}{advice}")


def _read_variables(
    lower: PyTree, upper: PyTree, integer: PyTree, variables: PyTree, black_box: bool
) -> Variables:
    if variables is None:
        if lower is UNSET or upper is UNSET:
            raise TypeError(
                "a problem needs `variables`, or both `lower` and `upper`: write Problem(f, "
                "lower=[0, 0], upper=[1, None]), where None is no bound, or Problem(f, "
                'variables={"a": jcde.Real(0, 1)})'
            )
        return from_bounds(lower, upper, integer, black_box)
    if not all(part is None or part is UNSET for part in (lower, upper, integer)):
        raise TypeError(
            "`variables` is used in place of `lower`, `upper` and `integer`, not together with them"
        )
    return from_descriptions(variables, black_box)


def _read_failures(
    catch: Any, timeout: Any, black_box: bool
) -> tuple[tuple[type[Exception], ...], float | None]:
    kinds = tuple(catch) if isinstance(catch, list | tuple | set) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"`catch` must be one or more subclasses of Exception, such as OSError, got {catch!r}"
        )
    if timeout == np.inf:
        timeout = None
    if timeout is not None:
        check_number("timeout", timeout, 0)
        if timeout == 0:
            raise ValueError("`timeout` must be a positive number of seconds, or None, got 0")
    if not black_box and (kinds or timeout):
        raise ValueError(
            f"`{'catch' if kinds else 'timeout'}` is for a Problem with black_box=True: traced "
            "functions run as compiled code, where a point fails by giving NaN"
        )
    return kinds, None if timeout is None else float(timeout)


def _check_flag(name: str, flag: Any) -> None:
    if not isinstance(flag, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {flag!r}")


def _check_simulator(
    black_box: bool, vectorized: Any, derivatives: Any, keep_feasible: Any, noisy: Any
) -> None:
    for name, flag in dict(vectorized=vectorized, keep_feasible=keep_feasible, noisy=noisy).items():
        _check_flag(name, flag)
    if derivatives is not None and not callable(derivatives):
        raise TypeError(f"`derivatives` must be a function or None, got {derivatives!r}")
    reasons = {
        "derivatives": derivatives is not None and "JAX differentiates traced functions itself",
        "keep_feasible": keep_feasible and "a traced objective may be NaN where it is not defined",
        "noisy": noisy and "traced functions give the same values at every call",
    }
    for name, reason in reasons.items():
        if reason and not black_box:
            raise ValueError(f"`{name}` is for a Problem with black_box=True: {reason}")
    if noisy and derivatives is not None:
        raise ValueError(
            "`derivatives` does not combine with noisy=True, whose search fits the values alone"
        )


def _read_tolerance(tolerance: Any, dtype: np.dtype) -> Any:
    if tolerance is None:
        tolerance = relative_tolerance(dtype)
    values = real_array(tolerance, "`equality_tol`").astype(dtype)
    if values.ndim > 1 or not (is_traced(values) or np.all((values >= 0) & np.isfinite(values))):
        raise ValueError(
            f"`equality_tol` must be a finite number >= 0, or one per equality, got {tolerance!r}"
        )
    return values
