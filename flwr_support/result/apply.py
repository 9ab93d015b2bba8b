"""Applying a result to new data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flwr_support.base.names import ColumnIndex, name_key
from flwr_support.base.wording import listing
from flwr_support.errors import DataError
from flwr_support.inputs.columns.missing import MissingCodes
from flwr_support.inputs.columns.table import Table
from flwr_support.inputs.dataset import is_frame
from flwr_support.inputs.formats.frames import as_pandas, column_names, frame_cells
from flwr_support.inputs.formats.options import ReadOptions
from flwr_support.options import Options
from flwr_support.result.findings import Findings
from flwr_support.result.model import Model
from flwr_support.result.normalized import normalized_frame, normalized_matrix
from flwr_support.stats.matrix import Bits, Floats, Ints, as_matrix, column_range, mean_filled
from flwr_support.stats.models.regression import Regression


def take_features(selection: Findings, X: Any, columns: Ints) -> Any:
    """The given features of ``X``, with NaN for the selection's missing codes."""
    values, coded = _take(selection, X, columns)
    if coded is None:
        return values
    if isinstance(values, pd.DataFrame):
        return values.mask(coded)
    blanked = np.where(coded, np.nan, _dense(values))
    return sparse.csr_array(blanked) if sparse.issparse(values) else blanked


def as_numbers(selection: Findings, values: Any) -> Floats:
    """The selected features, with a mean for each missing value."""
    numbers = np.asarray(_dense(values), dtype=np.float64)
    if not numbers.size:
        return numbers
    model, features = selection.model, np.flatnonzero(selection.support)
    means = dict(zip(model.columns, model.means, strict=True)) if model else {}
    empty = np.isnan(numbers).all(axis=0)
    if unknown := [selection.names[j] for j in features[empty] if j not in means]:
        raise DataError(
            f"no row has a value of {listing(unknown)}, so there is no mean to fill in; fill it "
            "yourself after transform, pass more rows, or select with refine=True, which learns "
            "the means"
        )
    filled = mean_filled(numbers)
    filled[:, empty] = [means[j] for j in features[empty]]
    return filled


def predict(selection: Findings, model: Model, X: Any) -> Floats:
    values, coded = _take(selection, X, np.array(model.columns, dtype=np.intp))
    if isinstance(values, pd.DataFrame):
        values = _dense(values)
        values = np.where(np.isnan(values), model.means, values)
    if coded is not None:
        values = np.where(coded, model.means, _dense(values))
    if 0 not in values.shape:
        column_range(as_matrix(values))
    return np.asarray(values @ np.array(model.coef) + model.intercept)


def predict_validated(selection: Findings, model: Regression, X: Any) -> Floats:
    values = take_features(selection, X, np.array(model.columns, dtype=np.intp))
    numbers = np.asarray(_dense(values), dtype=np.float64)
    if numbers.size:
        column_range(np.where(np.isnan(numbers), 0, numbers))
    return model.predict(numbers)


def _take(selection: Findings, X: Any, columns: Ints) -> tuple[Any, Bits | None]:
    """The features, by name from a data frame, else by position; and any codes still in them."""
    features = [selection.names[j] for j in columns]
    normalizes = selection.settings.normalize != Options.normalize
    if is_frame(X):
        frame = as_pandas(X)
        names = column_names(frame)
        unnamed = frame.columns.equals(pd.RangeIndex(len(selection.names)))
        if not unnamed and (selection.features is not None or set(names) & set(selection.names)):
            taken = _from_frame(frame, features, selection)
            return normalized_frame(selection, frame, taken) if normalizes else taken, None
        _check_width(selection, len(names))
        if normalizes:
            numbers, coded = _take_normalized(selection, _dense(frame), columns)
            return pd.DataFrame(numbers, frame.index, frame.columns[columns]), coded
        values = frame.iloc[:, columns]
    else:
        matrix = as_matrix(X)
        _check_width(selection, matrix.shape[1])
        if normalizes:
            return _take_normalized(selection, matrix, columns)
        values = _columns_of(matrix, columns)
    return values, _coded(selection, values, features)


def _take_normalized(selection: Findings, matrix: Any, columns: Ints) -> tuple[Any, Bits | None]:
    """A code must not count in a row's total."""
    coded = _coded(selection, matrix, selection.names)
    if coded is None:
        return _columns_of(normalized_matrix(selection, matrix), columns), None
    blanked = np.where(coded, np.nan, _dense(matrix))
    return normalized_matrix(selection, blanked)[:, columns], coded[:, columns]


def _columns_of(matrix: Any, columns: Ints) -> Any:
    return matrix[:, columns].tocsr() if sparse.issparse(matrix) else matrix[:, columns]


def _coded(selection: Findings, values: Any, features: list[str]) -> Bits | None:
    """The cells of these features that hold a code for missing; None if there are none."""
    if not selection.na_values:
        return None
    numbers = _dense(values)
    codes = MissingCodes(selection.na_values, ColumnIndex(features), selection.described)
    coded = codes.among(numbers)
    indicators = np.array(["=" in name for name in features], dtype=bool)
    coded &= ~(indicators & np.isin(numbers, (0, 1)))
    return coded if coded.any() else None


def _dense(values: Any) -> Any:
    if isinstance(values, pd.DataFrame):
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    return values.toarray() if sparse.issparse(values) else values


def _check_width(selection: Findings, width: int) -> None:
    if width != len(selection.names):
        raise DataError(
            f"X has {width} columns but the selection was made on {len(selection.names)}; "
            "pass them all, or a data frame with the features' names"
        )


def _from_frame(frame: pd.DataFrame, features: list[str], selection: Findings) -> pd.DataFrame:
    """Read the columns as the selection's own tables were read."""
    names = column_names(frame)
    index = ColumnIndex(names)
    found = {feature: at for feature in features if (at := index.find(feature))}
    if lacking := [feature for feature in features if feature not in found]:
        raise DataError(f"the data lacks the selected {listing(lacking)}; it has {listing(names)}")
    wanted = {name_key(names[position]) for position, _ in found.values()}
    kept = [j for j, name in enumerate(names) if name_key(name) in wanted]
    part = frame.iloc[:, kept].set_axis([names[j] for j in kept], axis="columns")
    table = Table(
        frame_cells("X", part), ReadOptions(na_values=selection.na_values), selection.described
    )
    located = {feature: table.find(feature, "feature") for feature in features}
    table.parse([j for j, level in located.values() if level is None])
    columns: dict[str, Any] = {}
    for feature, (j, level) in located.items():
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
