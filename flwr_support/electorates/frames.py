"""A federation on one machine, from data frames."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flwr_support.data.frames import as_pandas, is_frame
from flwr_support.data.outcomes import is_structured
from flwr_support.data.question import PLAIN, Question
from flwr_support.electorates.electorate import Electorate
from flwr_support.electorates.holdings import electorate_of, reading_notes
from flwr_support.electorates.outcomes import outcome_notes, stated_question
from flwr_support.electorates.splitting import dropped_rows
from flwr_support.errors import DataError, QuorumError
from flwr_support.protocol.options import Options
from flwr_support.stats.matrix import as_matrix
from flwr_support.tables.doubts import code_notes
from flwr_support.tables.features import Holding
from flwr_support.tables.source import frame_table
from flwr_support.tables.table import CellError, Table
from flwr_support.tables.target import TargetColumn, known_rows, read_targets


def from_frames(clients: Mapping[str, tuple[Any, Any]], options: Options) -> Electorate:
    """One site per ``(X, y)``. An array among frames takes the first frame's column names."""
    usable, unusable = dict[str, tuple[Table, TargetColumn]](), dict[str, str]()
    timed = options.outcome == "auto" and any(is_structured(y) for _, y in clients.values())
    question = Question("survival") if timed else stated_question(options)
    for label, (X, y) in clients.items():
        try:
            if not is_frame(X):
                first = next(as_pandas(X) for X, _ in clients.values() if is_frame(X))
                X = as_matrix(X)
                if not isinstance(X, np.ndarray) or X.shape[1] != first.shape[1]:
                    raise DataError("X does not match the other clients' data frames; pass one")
                X = pd.DataFrame(X, columns=first.columns)
            table, target = frame_table(f"client {label}", X, y, (question or PLAIN).outcome)
            if target.table.irregular.any() and not target.is_text:  # this client's fault alone
                read_targets([target], question)
            table.parse([j for j in table.columns if j not in table.categorical])
            for j in set(np.flatnonzero(table.irregular).tolist()) - {*table.words, *table.opaque}:
                table.require_numbers(j)  # it holds infinity
            usable[label] = table, target
        except DataError as error:
            unusable[label] = str(error)
    while not unusable or any(len(table) for table, _ in usable.values()):
        try:
            return _electorate(usable, unusable, list(clients), question)
        except CellError as error:  # a word is a stray only in view of the other clients
            label = next(label for label, (table, _) in usable.items() if table.name == error.table)
            del usable[label]
            unusable[label] = str(error)
    raise QuorumError(f"no client is usable: {next(iter(unusable.values()))}")


def _electorate(
    usable: dict[str, tuple[Table, TargetColumn]],
    unusable: dict[str, str],
    order: list[str],
    question: Question | None,
) -> Electorate:
    outcomes = read_targets([target for _, target in usable.values()], question)
    holdings = [
        Holding(table, table.columns, values, {label: np.flatnonzero(known_rows(values))})
        for (label, (table, _)), values in zip(usable.items(), outcomes.values, strict=True)
    ]
    notes = reading_notes({label: table for label, (table, _) in usable.items()})
    notes += code_notes(one for table, target in usable.values() for one in (table, target.table))
    notes += [*outcomes.notes, *outcome_notes(outcomes.question, outcomes.values, question)]
    lacking = sum(int(np.count_nonzero(~known_rows(values))) for values in outcomes.values)
    notes += dropped_rows(lacking, "the target")
    return replace(electorate_of(holdings, 0, notes, unusable, order), question=outcomes.question)
