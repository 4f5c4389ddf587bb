"""`jcde results`: every table of the manual's results."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jcde.experiments import manual
from jcde.experiments.assess import minlplib as algebraic
from jcde.experiments.assess import nist as regressions


def results(
    out: Annotated[Path, Argument(help="The folder for each study's whole output.")],
    minlplib: Annotated[
        Path | None, Option(help="The folder of algebraic models. Without it they are left out.")
    ] = None,
    nist: Annotated[
        Path | None, Option(help="The folder of nist.json. Without it the fits are left out.")
    ] = None,
    pages: Annotated[
        Path | None, Option(help="Also put the tables into these pages, such as docs/results.")
    ] = None,
) -> None:
    """Measure all that the manual reports. Keep the machine idle. Run it again to resume."""
    if minlplib:
        algebraic.models_in(minlplib)
    if nist:
        regressions.models_in(nist)
    if pages and not list(pages.glob("*.md")):
        raise ValueError(f"--pages must be a folder with Markdown files, got {pages}.")
    tables = manual.measure(out, *manual.studies(out, minlplib, nist))
    for name, table in tables.items():
        print(f"\n## {name}\n\n{table}")
    for page in sorted(pages.glob("*.md")) if pages else ():
        manual.fill(page, tables)
