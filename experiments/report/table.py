"""A table, and its forms: text for the page, CSV and LaTeX."""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jcde.experiments.campaigns.exports import csv_bytes

_ROWS_ON_A_PAGE = 40
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # or they could continue a \\
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\0": "{}",
    "ε": r"$\varepsilon$",
    "−": "$-$",
    "–": "--",
    "“": "``",
    "”": "''",
}


class Cell(NamedTuple):
    text: str
    is_number: bool
    bold: bool


@dataclasses.dataclass
class Table:
    """Rows of plain values.

    Attributes:
        name: The stem of its files.
        columns: Each heading, with the format of its numbers; text has the format "".
        bold: The (row, column) of the cells to stress.
        folded: Whether the page shows it only on a click.
    """

    name: str
    title: str
    caption: str
    columns: dict[str, str]
    rows: list[list[Any]]
    bold: set[tuple[int, int]] = dataclasses.field(default_factory=set)
    folded: bool = False

    def blocks(self) -> Iterator[list[list[Cell]]]:
        """The formatted rows. Neighbours with one first cell form a block, and show it once."""
        block: list[list[Cell]] = []
        for i, row in enumerate(self.rows):
            cells = [
                Cell(_format(value, form), bool(form), (i, j) in self.bold)
                for j, (value, form) in enumerate(zip(row, self.columns.values(), strict=True))
            ]
            if block and (row[0] != self.rows[i - 1][0] or len(block) == _ROWS_ON_A_PAGE):
                yield block
                block = []
            block.append([Cell("", False, False), *cells[1:]] if block else cells)
        yield block

    def csv(self) -> bytes:
        rows = [[None if _is_missing(value) else value for value in row] for row in self.rows]
        return csv_bytes([list(self.columns), *rows])

    def latex(self) -> bytes:
        """Floats of a page each, which unlike a longtable also work in two columns."""
        pages: list[list[list[list[Cell]]]] = [[]]
        for block in self.blocks():
            if sum(map(len, pages[-1])) + len(block) > _ROWS_ON_A_PAGE:
                pages.append([])
            pages[-1].append(block)
        words = re.sub('"(.*?)"', r"“\1”", self.caption)
        first = f"{escape_latex(f'{self.title}. {words}')}\\label{{tab:{self.name}}}"
        captions = [first] + [escape_latex(f"{self.title}, continued.")] * (len(pages) - 1)
        floats = map(self._latex_float, captions, pages)
        return "\n".join([r"% Needs \usepackage{booktabs,graphicx}", *floats, ""]).encode()

    def _latex_float(self, caption: str, blocks: list[list[list[Cell]]]) -> str:
        between = "\n\\addlinespace\n" if any(len(block) > 1 for block in blocks) else "\n"
        align = "".join("r" if form else "l" for form in self.columns.values())
        lines = [
            r"\begin{table*}",
            f"\\caption{{{caption}}}",
            r"\smallskip\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            f"\\begin{{tabular}}{{{align}}}",
            r"\toprule",
            _latex_row([Cell(name, False, False) for name in self.columns]),
            r"\midrule",
            between.join("\n".join(map(_latex_row, block)) for block in blocks),
            r"\bottomrule",
            r"\end{tabular}}",
            r"\end{table*}",
        ]
        return "\n".join(lines)


def escape_latex(text: str) -> str:
    text = re.sub(r"(?<=[-!?`'])(?=[-`'])", "\0", text)  # these pairs would join into one sign
    return "".join(_LATEX.get(character, character) for character in text)


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _format(value: Any, form: str) -> str:
    if _is_missing(value):
        return "–"
    if isinstance(value, str):
        return value
    text = format(value, form) if value or "e" not in form else "0"
    return re.sub("^-", "−", text)


def _latex_row(cells: list[Cell]) -> str:
    texts = (
        f"\\textbf{{{escape_latex(cell.text)}}}" if cell.bold else escape_latex(cell.text)
        for cell in cells
    )
    return " & ".join(texts) + r" \\"
