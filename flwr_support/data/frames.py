"""Recognising data frames without importing a data-frame library."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

from flwr_support.errors import DataError

if TYPE_CHECKING:
    import pandas as pd


def is_frame(X: object) -> bool:
    """Whether ``X`` is a pandas, Polars or Arrow table, or a partition of flwr-datasets."""
    # The type is asked first, as a lazy frame would work its columns out.
    return hasattr(type(X), "columns") or hasattr(type(X), "column_names") or hasattr(X, "columns")


def as_pandas(X: Any) -> "pd.DataFrame":
    import pandas as pd

    if hasattr(type(X), "collect") and hasattr(type(X), "lazy"):  # a Polars LazyFrame
        X = X.collect()
    frame = X.to_pandas() if hasattr(type(X), "to_pandas") else X
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"a {type(X).__name__} is not read; pass a pandas, Polars or Arrow table")
    return frame


def column_names(frame: "pd.DataFrame") -> list[str]:
    """The labels as text; x0, x1, ... where they are numbers, as pandas' default ones are."""
    labels = frame.columns.tolist()
    numbered = all(isinstance(label, Integral) for label in labels)
    return [f"x{label}" for label in labels] if numbered else list(map(str, labels))
