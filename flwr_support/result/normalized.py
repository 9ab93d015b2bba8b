"""Putting new data on the scale on which a selection with ``normalize`` was made."""

import logging

import numpy as np
import pandas as pd

from flwr_support.base.wording import listing
from flwr_support.errors import DataError
from flwr_support.inputs.columns.table import Table
from flwr_support.inputs.columns.target import header_word
from flwr_support.inputs.columns.unlisted import column_totals, unlisted_measurements
from flwr_support.inputs.features import Features
from flwr_support.inputs.formats.frames import frame_cells
from flwr_support.inputs.formats.options import ReadOptions
from flwr_support.inputs.normalizing import measured, subtotals, totals_of
from flwr_support.result.findings import Findings
from flwr_support.stats.matrix import Matrix
from flwr_support.stats.totals import log_shares

_logger = logging.getLogger("flwr_support")


def normalized_matrix(selection: Findings, X: Matrix) -> Matrix:
    """``X`` has every feature, in order."""
    features = Features.of(selection.names)
    columns = measured(X, np.arange(features.count), features, selection.settings.question)
    return log_shares(X, columns, totals_of(subtotals(X, columns, features.labels)))


def normalized_frame(selection: Findings, frame: pd.DataFrame, taken: pd.DataFrame) -> pd.DataFrame:
    """The features that were ``taken`` from a frame, scaled by the totals of the whole frame."""
    table = Table(frame_cells("X", frame), ReadOptions(na_values=selection.na_values))
    table.parse(table.columns)
    own = _measurements(selection, table)
    summed = [*own.values(), *_unlisted(selection, table)]
    totals = totals_of(column_totals(table, summed, np.arange(len(table))))
    names = [name for name in taken.columns if name in own]
    values = taken[names].to_numpy(dtype=np.float64, na_value=np.nan)
    scaled = log_shares(values, np.ones(len(names), dtype=bool), totals)
    return taken.assign(**dict(zip(names, scaled.T, strict=True)))


def _measurements(selection: Findings, table: Table) -> dict[str, int]:
    """The column of each feature that is a measurement. Raises unless the table has them all."""
    untested = set(Features.of(selection.names).made_from(selection.settings.question.untested))
    tested = (name for j, name in enumerate(selection.names) if j not in untested)
    found = {name: table.index.find(name) for name in tested}
    lacking = [name for name, place in found.items() if place is None and "=" not in name]
    if lacking:
        raise DataError(
            f"normalize needs each row's total, but the data lacks {listing(lacking)}; pass every "
            "feature, and as an empty column any that was not measured"
        )
    columns = {name: place[0] for name, place in found.items() if place and place[1] is None}
    for j in columns.values():
        table.require_numbers(j)
    return columns


def _unlisted(selection: Findings, table: Table) -> list[int]:
    """Further measurements. A study may list few of them; a run on one machine lists all."""
    if selection.transport == "local":
        return []
    targets = map(header_word, filter(None, [selection.target, selection.event]))
    named = [*selection.names, *selection.settings.question.unmeasured, *targets]
    columns = unlisted_measurements(table, table.columns, named)
    if columns:
        _logger.warning(
            "Each row's total also counts columns that were no features: %s. Drop any that is no "
            "measurement.",
            listing(table.names[j] for j in columns),
        )
    return columns
