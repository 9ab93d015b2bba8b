"""Applying a result to new data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flwr_support.base.wording import listing
from flwr_support.data.frames import as_pandas, column_names, is_frame
from flwr_support.data.names import ColumnIndex, name_key
from flwr_support.errors import DataError
from flwr_support.protocol.verdict import Model, Verdict
from flwr_support.stats.matrix import Bits, Floats, Ints, as_matrix, column_range, mean_filled
from flwr_support.tables.frames import frame_cells
from flwr_support.tables.missing import MissingCodes
from flwr_support.tables.options import ReadOptions
from flwr_support.tables.table import Table


def take_features(verdict: Verdict, X: Any, columns: Ints) -> Any:
    """The given features of ``X``, with NaN for the selection's missing codes."""
    values, coded = _take(verdict, X, columns)
    if coded is None:
        return values
    if isinstance(values, pd.DataFrame):
        return values.mask(coded)
    blanked = np.where(coded, np.nan, _dense(values))
    return sparse.csr_array(blanked) if sparse.issparse(values) else blanked


def as_numbers(values: Any) -> Floats:
    numbers = np.asarray(_dense(values), dtype=np.float64)
    return mean_filled(numbers) if numbers.size else numbers


def predict(verdict: Verdict, model: Model, X: Any) -> Floats:
    values, coded = _take(verdict, X, np.array(model.columns, dtype=np.intp))
    if isinstance(values, pd.DataFrame):
        values = _dense(values)
        values = np.where(np.isnan(values), model.means, values)
    if coded is not None:
        values = np.where(coded, model.means, _dense(values))
    if 0 not in values.shape:
        column_range(as_matrix(values))
    return np.asarray(values @ np.array(model.coef) + model.intercept)


def _take(verdict: Verdict, X: Any, columns: Ints) -> tuple[Any, Bits | None]:
    """The features, by name from a data frame, else by position; and any codes still in them."""
    features = [verdict.names[j] for j in columns]
    if is_frame(X):
        frame = as_pandas(X)
        names = column_names(frame)
        unnamed = frame.columns.equals(pd.RangeIndex(len(verdict.votes)))
        if not unnamed and (verdict.features is not None or set(names) & set(verdict.names)):
            return _from_frame(frame, features, verdict.na_values), None
        _check_width(verdict, len(names))
        values = frame.iloc[:, columns]
    else:
        matrix = as_matrix(X)
        _check_width(verdict, matrix.shape[1])
        values = matrix[:, columns].tocsr() if sparse.issparse(matrix) else matrix[:, columns]
    if not verdict.na_values:
        return values, None
    numbers = _dense(values)
    coded = MissingCodes(verdict.na_values, ColumnIndex(features)).among(numbers)
    indicators = np.array(["=" in name for name in features], dtype=bool)
    coded &= ~(indicators & np.isin(numbers, (0, 1)))
    return values, coded if coded.any() else None


def _dense(values: Any) -> Any:
    if isinstance(values, pd.DataFrame):
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    return values.toarray() if sparse.issparse(values) else values


def _check_width(verdict: Verdict, width: int) -> None:
    if width != len(verdict.votes):
        raise DataError(
            f"X has {width} columns but the selection was made on {len(verdict.votes)}; "
            "pass them all, or a data frame with the features' names"
        )


def _from_frame(
    frame: pd.DataFrame, features: list[str], na_values: tuple[str, ...]
) -> pd.DataFrame:
    """Read the columns as the selection's own tables were read."""
    names = column_names(frame)
    index = ColumnIndex(names)
    found = {feature: place for feature in features if (place := index.find(feature))}
    if lacking := [feature for feature in features if feature not in found]:
        raise DataError(f"the data lacks the selected {listing(lacking)}; it has {listing(names)}")
    wanted = {name_key(names[position]) for position, _ in found.values()}
    kept = [j for j, name in enumerate(names) if name_key(name) in wanted]
    part = frame.iloc[:, kept].set_axis([names[j] for j in kept], axis="columns")
    table = Table(frame_cells("X", part), ReadOptions(na_values=na_values))
    places = {feature: table.find(feature, "feature") for feature in features}
    table.parse([j for j, level in places.values() if level is None])
    columns: dict[str, Any] = {}
    for feature, (j, level) in places.items():
        given = part.iloc[:, j]
        if level is not None:
            columns[feature] = table.levels(j).indicators([level])[:, 0]
        elif pd.api.types.is_numeric_dtype(given):
            coded = np.isnan(table.values[:, j]) & given.notna().to_numpy()
            columns[feature] = (given.mask(coded) if coded.any() else given).array
        else:
            table.require_numbers(j)
            columns[feature] = table.values[:, j]
    return pd.DataFrame(columns, index=frame.index)
