"""The comparison as Markdown, for the docs to paste."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from simulations.experiments.compare_plan import HEADLINE_METHODS, HEADLINE_POINTS, SCENARIOS
from simulations.methods import METHODS
from simulations.methods.outcome import TOLD, UNTUNED
from simulations.methods.votes import REFUSED

_REAL_COLUMNS = ["Pooled discoveries found", "Selects on a shuffled target"]


def render(best: pd.DataFrame, real: pd.DataFrame) -> str:
    """Either table may be empty."""
    sections = {}
    if len(best):
        sections["Headline: untuned / told the sparsity"] = _headline(best, real)
        for name in (UNTUNED, TOLD):
            sections[f"Everyone {name}"] = _recovery(best[best["table"] == name], name)
        sections["Winners on an edge of their grid (†)"] = _edges(best)
    if len(real):
        sections["Real federations"] = _sizes(real)
        sections["Real federations: found / selects on a shuffled target"] = _real(real)
    return "\n".join(f"### {title}\n\n{text}\n" for title, text in sections.items())


def _headline(best: pd.DataFrame, real: pd.DataFrame) -> str:
    points = [point for point in _points(best) if point in HEADLINE_POINTS]
    rows = []
    for key in _present(best, HEADLINE_METHODS):
        own = [best[(best["method"] == key) & (best["table"] == name)] for name in (UNTUNED, TOLD)]
        cells = [" / ".join(_exact(part, point) for part in own) for point in points]
        totals = _totals(real[real["method"] == key]) if len(real) else ["n/a", "n/a"]
        rows.append([_name(key), *cells, *totals, _cost(own[1], "bytes_up")])
    return _markdown(["Method", *map(_label, points), *_REAL_COLUMNS, "Bytes up in B"], rows)


def _recovery(best: pd.DataFrame, table: str) -> str:
    points, rows = _points(best), []
    for key in _present(best, METHODS):
        own, told = best[best["method"] == key], METHODS[key].told(table, liars=False)
        attacked = own[own["attack"] != ""]
        for facts in attacked["told"]:
            more = [fact for fact in facts.split(", ") if fact not in told.split(", ")]
            told += f"; with liars, {', '.join(more)}" if more else ""
        cells = [_exact(own, point) for point in points]
        attack = ", ".join(attacked["attack"]) or "n/a"
        rows.append(
            [_name(key), told, *cells, attack, _cost(own, "rounds"), _cost(own, "bytes_up")]
        )
    header = [
        "Method",
        "Told",
        *map(_label, points),
        "Worst attack",
        "Rounds in B",
        "Bytes up in B",
    ]
    return _markdown(header, rows, text_columns=2)


def _edges(best: pd.DataFrame) -> str:
    flagged = best.loc[best["edge"], ["method", "scenario", "x", "setting"]].to_numpy()
    lines = [f"- {_name(key)} in {_label((s, x))}: {setting}" for key, s, x, setting in flagged]
    return "\n".join(lines) or "None."


def _sizes(real: pd.DataFrame) -> str:
    columns = ["scenario", "sites", "rows", "features", "discoveries"]
    sizes = real.drop_duplicates("scenario")[columns].to_numpy()
    rows = [[name, *(f"{count:,.0f}" for count in counts)] for name, *counts in sizes]
    return _markdown(["Table", "Sites", "Rows", "Features", "Pooled discoveries"], rows)


def _real(real: pd.DataFrame) -> str:
    names, rows = list(real["scenario"].unique()), []
    for key in _present(real, METHODS):
        own = real[real["method"] == key]
        parts = [own[own["scenario"] == name] for name in names]
        cells = [" / ".join(_totals(part, digits=0)) for part in parts]
        others = f"{own['others'].sum():.0f}"
        rows.append([_name(key), *(c.replace("n/a / ", "") for c in cells), *_totals(own), others])
    return _markdown(["Method", *names, *_REAL_COLUMNS, "Other features selected"], rows)


def _totals(own: pd.DataFrame, digits: int = 1) -> list[str]:
    """Over some tables. One that the method refuses finds nothing, and is no test of its errors."""
    held = own[own["refused"] < 1]
    if held.empty:
        return ["n/a", "n/a"]
    share = own["found"].sum() / max(own["discoveries"].sum(), 1)
    return [f"{share:.0%}", f"{held['shuffled'].mean():.{digits}%}"]


def _exact(own: pd.DataFrame, point: tuple[str, float]) -> str:
    cell = own[(own["scenario"] == point[0]) & (own["x"] == point[1])]
    if cell.empty or cell["setting"].iloc[0].startswith(REFUSED):
        return "n/a"
    return f"{cell['exact'].iloc[0]:.0%}" + "†" * bool(cell["edge"].iloc[0])


def _cost(own: pd.DataFrame, column: str) -> str:
    values = own.loc[own["scenario"] == "B", column]
    return f"{values.iloc[0]:,.0f}" if len(values) else "n/a"


def _points(best: pd.DataFrame) -> list[tuple[str, float]]:
    found = set(zip(best["scenario"], best["x"], strict=True))
    return sorted(found, key=lambda point: (list(SCENARIOS).index(point[0]), point[1]))


def _present(table: pd.DataFrame, keys: Iterable[str]) -> list[str]:
    return [key for key in keys if key in set(table["method"])]


def _label(point: tuple[str, float]) -> str:
    return SCENARIOS[point[0]][0].format(point[1])


def _name(key: str) -> str:
    return f"**{METHODS[key].name}**" if METHODS[key].ours else METHODS[key].name


def _markdown(header: list[str], rows: Sequence[Sequence[Any]], text_columns: int = 1) -> str:
    rule = "|---" * text_columns + "|--:" * (len(header) - text_columns) + "|"
    head, *body = (f"| {' | '.join(row)} |" for row in [header, *rows])
    return "\n".join([head, rule, *body])
