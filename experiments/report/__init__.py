"""`write_report`: one page on one or more campaigns, with its tables and figures as files."""

import os
import warnings
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path

import jinja2

from jcde.experiments import significance
from jcde.experiments.campaigns.exports import edited_exports
from jcde.experiments.folder import CampaignError, Results, load_campaign, write
from jcde.experiments.report.groups import Group, sort_into_groups
from jcde.experiments.report.section import Picture, Section

__all__ = ["write_report"]


def write_report(*folders: str | os.PathLike) -> Path:
    """Write report.html, tables/ and figures/ into the first folder, and return the page's path.

    The algorithms of all the folders are compared. An unfinished campaign gives what it has.
    """
    if not folders:
        raise TypeError("`write_report` needs a campaign's folder")
    paths = {Path(folder).expanduser().resolve(): Path(folder).expanduser() for folder in folders}
    campaigns = [load_campaign(path) for path in paths.values()]
    for campaign in campaigns:
        if not campaign.outcomes:
            raise CampaignError(f"{campaign.path} has no finished runs: run its campaign first.")
        for file in edited_exports(campaign.path, campaign.outcomes):
            warnings.warn(
                f"{file} differs from the runs in parts/: it was edited or saved by another "
                "program, or a part is missing. The report is made from parts/ alone.",
                stacklevel=2,
            )
    groups = sort_into_groups(campaigns)
    sections = list(map(Section, groups, _pictures(groups)))

    out = campaigns[0].path
    for section in sections:
        for table in section.overview + section.details:
            write(out / "tables" / f"{table.name}.csv", table.csv())
            write(out / "tables" / f"{table.name}.tex", table.latex())
        for picture in section.pictures:
            write(out / "figures" / f"{picture.name}.pdf", picture.pdf)
    template = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    ).from_string(resources.files(__name__).joinpath("page.html").read_text("utf-8"))
    page = template.render(
        sections=sections,
        campaigns=campaigns,
        cautions=[caution for campaign in campaigns for caution in _cautions(campaign)],
        machines=_machines,
        significance=significance,
    )
    write(out / "report.html", page.encode(errors="replace"))
    return out / "report.html"


def _pictures(groups: Sequence[Group]) -> list[list[Picture]]:
    try:
        from jcde.experiments.report.figures import pictures
    except ImportError:
        warnings.warn("The report has no figures: install jcde's extra `plot`.", stacklevel=3)
        return [[] for _ in groups]
    labels = list(dict.fromkeys(label for group in groups for label in group.algorithms))
    return [list(pictures(group, labels)) for group in groups]


def _cautions(campaign: Results) -> Iterator[str]:
    settings, name = campaign.settings, campaign.path.resolve().name
    planned = len(settings.algorithms) * len(settings.cases)
    if len(campaign.outcomes) < planned:
        yield f"The campaign {name} is unfinished: {len(campaign.outcomes)} of {planned} jobs."
    if settings.precision != "float64":
        yield f"The campaign {name} ran in {settings.precision}; the suites assume float64."


def _machines(campaign: Results) -> list[str]:
    described = (outcome.machine.items() for outcome in campaign.outcomes)
    return sorted({", ".join(f"{name} {value}" for name, value in items) for items in described})
