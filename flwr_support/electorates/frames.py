"""A federation on one machine, from data frames."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from flwr_support.data.frames import as_pandas, is_frame
from flwr_support.electorates.electorate import Electorate
from flwr_support.electorates.holdings import coding_notes, electorate_of, reading_notes
from flwr_support.electorates.splitting import dropped_rows
from flwr_support.errors import DataError, QuorumError
from flwr_support.stats.matrix import as_matrix
from flwr_support.tables.doubts import code_notes
from flwr_support.tables.features import Holding
from flwr_support.tables.source import frame_table
from flwr_support.tables.table import CellError, Table
from flwr_support.tables.target import read_targets


def from_frames(clients: Mapping[str, tuple[Any, Any]], lookalikes: Collection[int]) -> Electorate:
    """One site per ``(X, y)``. An array among frames takes the first frame's column names."""
    usable, unusable = dict[str, tuple[Table, Table]](), dict[str, str]()
    for label, (X, y) in clients.items():
        try:
            if not is_frame(X):
                first = next(as_pandas(X) for X, _ in clients.values() if is_frame(X))
                X = as_matrix(X)
                if not isinstance(X, np.ndarray) or X.shape[1] != first.shape[1]:
                    raise DataError("X does not match the other clients' data frames; pass one")
                X = pd.DataFrame(X, columns=first.columns)
            table, outcome = frame_table(f"client {label}", X, y)
            if outcome.irregular[0]:  # a fault here is this client's alone
                read_targets([(outcome, 0)], None)
            table.parse([j for j in table.columns if j not in table.categorical])
            for j in set(np.flatnonzero(table.irregular).tolist()) - {*table.words, *table.opaque}:
                table.require_numbers(j)  # it holds infinity
            usable[label] = table, outcome
        except DataError as error:
            unusable[label] = str(error)
    while not unusable or any(len(table) for table, _ in usable.values()):
        try:
            return _electorate(usable, unusable, list(clients), lookalikes)
        except CellError as error:  # a word is a stray only in view of the other clients
            label = next(label for label, (table, _) in usable.items() if table.name == error.table)
            del usable[label]
            unusable[label] = str(error)
    raise QuorumError(f"no client is usable: {next(iter(unusable.values()))}")


def _electorate(
    usable: dict[str, tuple[Table, Table]],
    unusable: dict[str, str],
    order: list[str],
    lookalikes: Collection[int],
) -> Electorate:
    targets, level = read_targets([(outcome, 0) for _, outcome in usable.values()], None)
    holdings = [
        Holding(table, table.columns, target, {label: np.flatnonzero(~np.isnan(target))})
        for (label, (table, _)), target in zip(usable.items(), targets, strict=True)
    ]
    notes = reading_notes({label: table for label, (table, _) in usable.items()})
    notes += code_notes(table for pair in usable.values() for table in pair)
    notes += coding_notes(level)
    notes += dropped_rows(sum(int(np.isnan(target).sum()) for target in targets), "the target")
    return electorate_of(holdings, 0, notes, unusable, order, lookalikes)
