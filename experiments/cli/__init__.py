"""The `jcde` command: its subcommands, JAX's settings, and how a mistake is shown."""

import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence

import jax
import typer

from jcde.experiments.campaigns.user_code import explain, nearest, raised_in

# Each is a function that Typer can read, with its help as its docstring, and is imported only when
# it is needed. For a mistake it raises ValueError, TypeError or OSError.
COMMANDS = {
    "list": "jcde.experiments.cli.list_problems:list_problems",
    "solve": "jcde.experiments.cli.solve:solve",
    "bench": "jcde.experiments.cli.bench:bench",
    "speed": "jcde.experiments.cli.speed:speed",
    "report": "jcde.experiments.cli.report:report",
    "reproduce": "jcde.experiments.cli.reproduce:reproduce",
    "compare": "jcde.experiments.cli.compare:compare",
    "assess": "jcde.experiments.cli.assess:assess",
    "results": "jcde.experiments.cli.results:results",
}

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, by default the program's own, and return the exit status."""
    _write_any_letter()
    status = _run(list(sys.argv[1:] if arguments is None else arguments) or ["--help"])
    if status == _INTERRUPTED and arguments is None:
        # XLA may still be compiling in a thread, which Python would wait for.
        sys.stdout.flush()
        os._exit(status)
    return status


def _write_any_letter() -> None:
    """A redirected stream has the locale's encoding, which on Windows lacks letters such as ε."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _run(arguments: list[str]) -> int:
    try:
        app = _application(arguments[0])
        jax.config.update("jax_enable_x64", True)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return app(arguments, prog_name="jcde", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return _INTERRUPTED
    except Exception as error:
        is_usage = hasattr(error, "format_message")  # Typer's class for these varies by version
        is_mistake = isinstance(error, ValueError | TypeError | OSError) or raised_in(error)
        if os.environ.get("JCDE_TRACEBACK") or not (is_usage or is_mistake):
            raise
        message = error.format_message() if is_usage else explain(error)  # type: ignore[attr-defined]
        print("jcde: error:", *message.split(), file=sys.stderr)
        return 2


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    print("jcde: warning:", *str(message).split(), file=sys.stderr)


def _application(first: str) -> typer.Typer:
    if first not in COMMANDS and not first.startswith("-"):
        raise ValueError(f"Unknown command {first!r}; {nearest(first, COMMANDS)}.")
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback(help="Constrained global optimisation by differential evolution and SQP.")(
        lambda: None
    )
    for name in [first] if first in COMMANDS else COMMANDS:
        app.command(name)(pkgutil.resolve_name(COMMANDS[name]))
    return app
