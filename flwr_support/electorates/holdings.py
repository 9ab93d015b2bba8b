"""From parsed tables that are all on one machine to the sites of a vote."""

from collections import Counter

from flwr_support.base.wording import listing
from flwr_support.electorates.electorate import OWN_DATA, Electorate
from flwr_support.electorates.splitting import too_small
from flwr_support.errors import SupportError
from flwr_support.protocol.site import AbsentSite, HonestSite, Site
from flwr_support.tables.features import Holding, derive_features
from flwr_support.tables.source import Encoder, Part, dataset
from flwr_support.tables.table import Table


def electorate_of(
    holdings: list[Holding],
    min_rows: int,
    notes: list[str],
    unusable: dict[str, str],
    order: list[str] | None = None,
) -> Electorate:
    """``order`` lists the sites, which are otherwise in order of appearance."""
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
    features, used = derive_features(holdings, notes)
    parts: dict[str, list[Part]] = {}
    for holding, columns in zip(holdings, used, strict=True):
        encoder = Encoder(holding.table, features.labels, columns)
        for label, rows in holding.sites.items():
            parts.setdefault(label, []).append(Part(encoder, holding.target, rows))
    labels = [label for label in order or parts if label not in small]

    def site(index: int) -> Site:
        label = labels[index]
        if label in unusable:
            return AbsentSite(unusable[label])
        return HonestSite(dataset(parts[label]), OWN_DATA)

    return Electorate(
        features, labels, site, sizes.total(), notes=tuple(notes), sitting_out=len(small)
    )


def reading_notes(tables: dict[str, Table]) -> list[str]:
    """Each note once, with the tables that it concerns."""
    where: dict[str, list[str]] = {}
    for label, table in tables.items():
        for note in table.notes:
            where.setdefault(note, []).append(label)
    return [f"{note} ({listing(labels, 3)})." for note, labels in where.items()]
