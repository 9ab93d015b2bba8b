"""From parsed tables that are all on one machine to the sites of a vote."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from flwr_support.base.wording import listing
from flwr_support.data.names import name_key
from flwr_support.electorates.electorate import OWN_DATA, Electorate
from flwr_support.electorates.splitting import too_small
from flwr_support.errors import SupportError
from flwr_support.protocol.site import Absent, Site, Voter
from flwr_support.stats.matrix import Floats, Ints
from flwr_support.tables.features import derive_features
from flwr_support.tables.source import Encoder, Part, dataset
from flwr_support.tables.table import Table


@dataclass
class Holding:
    """A parsed table, with its candidate columns, its target and its rows at each site."""

    table: Table
    columns: list[int]
    target: Floats
    sites: dict[str, Ints]


def electorate_of(
    holdings: list[Holding],
    min_rows: int,
    notes: list[str],
    unusable: dict[str, str],
    order: list[str] | None = None,
) -> Electorate:
    sizes = Counter[str]()
    for holding in holdings:
        sizes.update({site: len(rows) for site, rows in holding.sites.items()})
    try:
        small, sitting_out = too_small(sizes, min_rows)
    except SupportError as error:  # the notes say where the rows went
        raise SupportError(f"{error}. {' '.join(notes)}".strip()) from None
    for holding in holdings:
        holding.sites = {site: rows for site, rows in holding.sites.items() if site not in small}
    holdings = [holding for holding in holdings if holding.sites]
    notes += sitting_out
    features, used = derive_features(
        [(h.table, h.columns, np.concatenate(list(h.sites.values()))) for h in holdings], notes
    )
    parts: dict[str, list[Part]] = {}
    for holding in holdings:
        columns = [j for j in holding.columns if name_key(holding.table.names[j]) in used]
        encoder = Encoder(holding.table, features.labels, columns)
        for label, rows in holding.sites.items():
            parts.setdefault(label, []).append(Part(encoder, holding.target, rows))
    labels = order or list(parts)

    def site(index: int) -> Voter:
        label = labels[index]
        return (
            Absent(unusable[label]) if label in unusable else Site(dataset(parts[label]), OWN_DATA)
        )

    return Electorate(features, labels, site, notes=tuple(notes))


def reading_notes(tables: dict[str, Table]) -> list[str]:
    """Each note once, with the tables that it concerns."""
    where: dict[str, list[str]] = {}
    for label, table in tables.items():
        for note in table.notes:
            where.setdefault(note, []).append(label)
    return [f"{note} ({listing(labels, 3)})." for note, labels in where.items()]


def coding_notes(level: str | None) -> list[str]:
    return [] if level is None else [f"The target counts as 1 where it is '{level}', else as 0."]
