"""A result as one self-contained HTML page: no scripts, nothing fetched."""

from dataclasses import asdict
from html import escape

import numpy as np
from rich.cells import cell_len, set_cell_size

from flwr_support.base.wording import printable
from flwr_support.result import summary
from flwr_support.result.selection import Selection

_MOST_BARS = 30
_MOST_ROWS = 1000
_WIDTH, _LEFT, _PLOT = 760, 220, 480

_STYLE = """
:root { color-scheme: light dark; --ink: #1c2330; --soft: #566072; --line: #d9dde4;
  --paper: #fff; --selected: #1769b5; --voted: #e09a2b; --other: #aab2bf; --needed: #b3261e; }
@media (prefers-color-scheme: dark) { :root { --ink: #e6e9ef; --soft: #a5aebd; --line: #39404d;
  --paper: #15181e; --selected: #5aa9f0; --other: #5d6675; --needed: #ff8a80; } }
body { font: 16px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--paper);
  max-width: 860px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; }
.soft { color: var(--soft); } .wide { overflow-x: auto; }
svg { width: 100%; min-width: 600px; font-size: 13px; } svg text { fill: var(--ink); }
.selected { fill: var(--selected); color: var(--selected); }
.voted { fill: var(--voted); color: var(--voted); }
.other { fill: var(--other); color: var(--other); }
line { stroke: var(--line); } line.needed { stroke: var(--needed); stroke-dasharray: 5 3; }
svg text.needed { fill: var(--needed); }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .5rem; border-bottom: 1px solid var(--line); text-align: right;
  white-space: nowrap; }
tr > :nth-child(2) { text-align: left; white-space: normal; min-width: 9rem; }
"""


def to_html(selection: Selection) -> str:
    title = summary.headline(selection)
    legend = {"selected": "selected", "other": "not selected"}
    if (selection.vote_support & ~selection.support).any():
        legend["voted"] = "picked by the vote, dropped by refine"
    keys = " ".join(f'<span class="{kind}">&#9632;</span> {text}' for kind, text in legend.items())
    parts = [
        f"<h1>{title}</h1>",
        f'<p class="soft">{summary.facts(selection)}</p>',
        *(
            f"<p>{line}</p>"
            for line in (summary.promise(selection), summary.advice(selection))
            if line
        ),
        f'<h2>Votes</h2><p class="soft">{keys}</p><div class="wide">{_bars(selection)}</div>',
    ]
    if len(selection.votes) > _MOST_BARS:
        parts.append(f"<h2>All {len(selection.votes):,} features by votes</h2>")
        parts.append(f'<div class="wide">{_histogram(selection)}</div>')
    parts.append(_table(selection))
    parts.extend(f"<p>{_safe(line)}</p>" for line in summary.findings(selection))
    if notes := summary.notes(selection):
        parts.append(f"<h2>Notes</h2><ul>{''.join(f'<li>{_safe(n)}</li>' for n in notes)}</ul>")
    settings = ", ".join(f"{key}={value}" for key, value in asdict(selection.settings).items())
    parts.append(f'<p class="soft">Settings: {settings}.</p>')
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
        f"<title>{title}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _safe(text: str) -> str:
    return escape(printable(text))


def _table(selection: Selection) -> str:
    header, rows = summary.table(selection, _MOST_ROWS)
    if not rows:
        return ""
    head = "".join(f"<th>{name}</th>" for name in header)
    body = "\n".join(f"<tr>{''.join(f'<td>{_safe(c)}</td>' for c in row)}</tr>" for row in rows)
    cut = f" (the strongest {len(rows):,})" if len(rows) < selection.support.sum() else ""
    return (
        f'<h2>Selected features{cut}</h2><div class="wide"><table><thead><tr>{head}</tr></thead>'
        f"<tbody>{body}</tbody></table></div>"
    )


def _bars(selection: Selection) -> str:
    """The leading features, one labelled bar each."""
    shown = selection._ranking[:_MOST_BARS]
    unit = _PLOT / len(selection.answered)
    marks = []
    for row, j in enumerate(shown):
        top, votes = 26 + 20 * row, selection._strength[j]
        name = printable(selection.names[j])
        label = name if cell_len(name) <= 28 else set_cell_size(name, 25) + "..."
        kind = (
            "selected"
            if selection.support[j]
            else "voted"
            if selection.vote_support[j]
            else "other"
        )
        marks.append(
            f"<g><title>{escape(name)}</title>{_label(_LEFT - 8, top + 12, escape(label), 'end')}"
            f'<rect class="{kind}" x="{_LEFT}" y="{top}" width="{votes * unit:.1f}" height="15"/>'
            f"{_label(_WIDTH - 4, top + 12, f'{votes:,}', 'end')}</g>"
        )
    bottom = 28 + 20 * len(shown)
    marks.append(_needed(selection, _LEFT + selection.votes_needed * unit, bottom))
    return _svg(f"Votes for the {len(shown)} leading features", bottom, marks)


def _histogram(selection: Selection) -> str:
    """How many features got each count, on a log scale so that one feature shows among 100,000."""
    sites, needed = len(selection.answered), selection.votes_needed
    step = -(-(sites + 1) // 60)
    start = needed - step * -(-needed // step)  # a bin's edge falls on the votes needed
    counts = np.bincount((selection._strength - start) // step)
    left, bottom = 70, 190
    unit = (_WIDTH - left - 30) / (sites + step - start)
    decade = 160 / (np.log10(counts.max()) + 0.5)
    marks = []
    for power in range(int(np.log10(counts.max())) + 1):
        y = bottom - (power + 0.5) * decade
        marks.append(f'<line x1="{left}" x2="{_WIDTH - 30}" y1="{y:.1f}" y2="{y:.1f}"/>')
        marks.append(_label(left - 6, y + 4, f"{10**power:,}", "end"))
    winners = "selected" if selection.model is None else "voted"
    for position in np.flatnonzero(counts):
        height = (np.log10(counts[position]) + 0.5) * decade
        marks.append(
            f'<rect class="{winners if start + position * step >= needed else "other"}" '
            f'x="{left + position * step * unit:.1f}" y="{bottom - height:.1f}" '
            f'width="{step * unit - 1:.1f}" height="{height:.1f}"/>'
        )
    for tick in sorted({round(sites * quarter / 4) for quarter in range(5)}):
        marks.append(_label(left + (tick - start + 0.5) * unit, bottom + 17, f"{tick:,}", "middle"))
    marks.append(_label(_WIDTH / 2, bottom + 36, "votes", "middle"))
    marks.append(_label(0, 14, "features (log scale)", "start"))
    marks.append(_needed(selection, left + (needed - start) * unit, bottom))
    return _svg("How many features got each number of votes", bottom + 42, marks)


def _needed(selection: Selection, x: float, bottom: float) -> str:
    return (
        f'<line class="needed" x1="{x:.1f}" x2="{x:.1f}" y1="20" y2="{bottom}"/>'
        f'<text class="needed" x="{x:.1f}" y="14" text-anchor="middle">'
        f"{selection.votes_needed:,} of {len(selection.answered):,} needed</text>"
    )


def _label(x: float, y: float, markup: str, anchor: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{markup}</text>'


def _svg(description: str, height: int, marks: list[str]) -> str:
    body = "\n".join(marks)
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{description}">{body}</svg>'
    )
