"""What every public function that takes a problem does around its work."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from jcde.backend.scope import own_settings
from jcde.model.runtime_errors import model_errors_explained

Function = TypeVar("Function", bound=Callable)


@contextlib.contextmanager
def working_on(problem: Any) -> Iterator[None]:
    """A black box is searched in float64, whatever JAX's setting is."""
    with own_settings(getattr(problem, "black_box", False)), model_errors_explained():
        yield


def entry_point(function: Function) -> Function:
    @functools.wraps(function)
    def entered(problem: Any, *arguments: Any, **named: Any) -> Any:
        with working_on(problem):
            return function(problem, *arguments, **named)

    return cast(Function, entered)
