"""`jcde report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def report(
    folders: Annotated[
        list[Path], Argument(metavar="DIR...", help="Campaigns' folders; the first gets the files.")
    ],
) -> None:
    """Write a page of tables, tests and figures on campaigns, and each as a file for a paper."""
    from jcde.experiments.report import write_report

    print(f"The report is {write_report(*folders)}, with tables/ and figures/ beside it.")
