"""A function that XLA runs slowly, as generated code inside any program for this CPU."""

import os
from collections.abc import Callable
from typing import Any

from jax.custom_batching import sequential_vmap

from jcde.backend.native import foreign, storage
from jcde.backend.native.program import Program, is_usable
from jcde.backend.portable import portable
from jcde.backend.tracing import on_cpu


def natively(function: Callable, *arguments: Any) -> Any:
    """For one of jcde's own functions of arrays, which asks for nothing. It has no derivatives."""
    if not on_cpu() or os.environ.get("JCDE_BACKEND") == "xla" or not is_usable():
        return function(*arguments)
    used: list[Program] = []

    def here(*arguments: Any) -> Any:
        name = f"{function.__module__}.{function.__name__}"
        used.append(storage.program(function, arguments, name))
        return foreign.call(used[-1], function, (), *arguments)

    def prepare() -> None:
        for program in used:
            foreign.register(program)

    return sequential_vmap(portable(here, prepare, function))(*arguments)
