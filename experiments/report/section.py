"""What a report says about one group."""

import base64
import dataclasses
from typing import NamedTuple

from jcde.experiments.report import comparisons, suite_tables
from jcde.experiments.report.competition_tables import competition_tables
from jcde.experiments.report.groups import Group
from jcde.experiments.report.papers import published_tables
from jcde.experiments.report.table import Table
from jcde.problems import SUITES


class Picture(NamedTuple):
    name: str
    title: str
    caption: str
    svg: bytes
    pdf: bytes

    @property
    def address(self) -> str:
        """The picture itself, so that the page needs no other file."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


@dataclasses.dataclass
class Section:
    """`overview` comes before the share of runs solved, and `details` after it."""

    group: Group
    pictures: list[Picture]

    def __post_init__(self) -> None:
        group = self.group
        self.overview: list[Table] = competition_tables(group)
        if group.complete:
            self.overview += [comparisons.ranking_table(group), *comparisons.wilcoxon_tables(group)]
        self.details = [
            suite_tables.final_table(group),
            suite_tables.success_table(group),
            *suite_tables.checkpoint_tables(group),
            *published_tables(group),
        ]
        for tables in (self.overview, self.details):
            tables[:] = [table for table in tables if table.rows]

    @property
    def scope(self) -> str:
        def span(values: list[int]) -> str:
            return " to ".join(f"{value:,}" for value in sorted({min(values), max(values)}))

        cases = [outcome.case for outcome in self.group.outcomes]
        return (
            f"Problems: {len(self.group.problems)}. Runs of each: {span([c.runs for c in cases])}. "
            f"Evaluations a run: {span([case.max_evals for case in cases])}."
        )

    @property
    def cautions(self) -> list[str]:
        """Why these results may not be compared with others."""
        group, cautions = self.group, []
        cases = [outcome.case for outcome in group.outcomes]
        rules = SUITES.get(str(group.case.suite))
        if rules and not group.case.official:
            cautions.append("The data are generated, so published results are not comparable.")
        others = [
            c for c in cases if rules and (c.max_evals, c.runs) != (rules.budget(c.dim), rules.runs)
        ]
        if rules and others:
            where = f" on {others[0].name}, for one" if rules.larger else ""
            cautions.append(
                f"The suite asks for {rules.runs} runs of {rules.budget(others[0].dim):,} "
                f"evaluations{where}; these differ."
            )
        exact = [o for o in group.outcomes if (o.counters["nfev_fd"] > o.counters["nfev"]).any()]
        if exact and group.case.suite != "cec2020":  # its tables give both counts
            labels = ", ".join(dict.fromkeys(outcome.algorithm for outcome in exact))
            cautions.append(
                f"Exact derivatives cost the budget one evaluation each for: {labels}. Published "
                "results pay for finite differences; set jacobian=finite_difference to do so too."
            )
        if len(group.complete) < len(group.problems):
            cautions.append(
                f"Every algorithm has runs on only {len(group.complete)} of these problems; the "
                "summary and the tests use those."
            )
        return cautions
