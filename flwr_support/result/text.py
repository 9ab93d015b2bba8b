"""A result as plain text."""

import textwrap

from rich.cells import cell_len

from flwr_support.base.wording import printable
from flwr_support.protocol.verdict import Verdict
from flwr_support.result import summary
from flwr_support.result.promise import promise

_MOST_ROWS = 100
_WIDTH = 100


def render(verdict: Verdict) -> str:
    """Text that is safe to print: names and reasons hold no control characters."""
    opening = [
        f"{summary.headline(verdict)} for {summary.subject(verdict)}. {summary.turnout(verdict)}",
        summary.facts(verdict),
    ]
    blocks = ["\n".join(map(wrap, opening))]
    header, rows = summary.table(verdict, verdict.ranking[: min(_MOST_ROWS, verdict.support.sum())])
    if rows:
        blocks.append(_align([header, *([printable(cell, 48) for cell in row] for row in rows)]))
        if hidden := verdict.support.sum() - len(rows):
            blocks[-1] += f"\n... and {hidden:,} more, all in the saved result"
    blocks.append("\n".join(map(wrap, [*summary.warnings(verdict), *summary.findings(verdict)])))
    blocks.append("\n".join(wrap(note, "- ") for note in summary.notes(verdict)))
    blocks.append("\n".join(map(wrap, [promise(verdict), *summary.advice(verdict)])))
    return "\n\n".join(block for block in blocks if block)


def _align(rows: list[list[str]]) -> str:
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [gap + cell for gap, cell in zip(gaps, row, strict=True)]
        cells[1] = row[1] + gaps[1]  # names read from the left, numbers from the right
        lines.append("  ".join(cells))
    return "\n".join(lines)


def wrap(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        printable(text),
        _WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_on_hyphens=False,
        break_long_words=False,
    )
