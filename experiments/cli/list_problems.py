"""`jcde list`."""

from typing import Annotated

from typer import Argument

from jcde import problems
from jcde.problems.catalog import outline


def list_problems(
    suite: Annotated[str | None, Argument(metavar="[SUITE]", help="Only this suite.")] = None,
) -> None:
    """List the benchmark problems."""
    from rich.console import Console
    from rich.table import Table

    table = Table("problem", "variables", "best known f", box=None, pad_edge=False)
    for name in problems.names(suite):
        dims, best_known = outline(name)
        known = "" if best_known is None else f"{best_known:.10g}"
        table.add_row(name, ", ".join(map(str, dims)), known)
    Console().print(table)
