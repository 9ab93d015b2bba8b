"""The tables of the benchmarks."""

import pandas as pd

from simulations.publishing.markdown import Column, by_row

SECTIONS = {
    "speed-votes": ["votes"],
    "speed-site": ["joint", "paper"],
    "speed-long": ["long-sites"],
    "speed-paths": ["paths"],
    "speed-server": ["server", "payload"],
    "speed-tables": ["wide-tables"],
}
"""The parts that each table shows."""


def render(parts: list[str], table: pd.DataFrame) -> str:
    columns: dict[str, Column] = {
        "Work / its peer": "{work}",
        "Ours": lambda row: _figure(row["ours"], row["unit"]),
        "Peer": lambda row: _figure(row["peer"], row["unit"]),
        "Ratio": "{ratio:.2f}",
    }
    return by_row(table[table["part"].isin(parts)], columns)


def _figure(value: float, unit: str) -> str:
    return f"{value:,.0f} {unit}" if value >= 10 else f"{value:.2g} {unit}"
