"""Recognising data frames without importing a data-frame library."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def is_frame(X: object) -> bool:
    """Whether ``X`` is a pandas, Polars or Arrow table."""
    return hasattr(X, "columns")


def as_pandas(X: Any) -> "pd.DataFrame":
    frame: pd.DataFrame = X.to_pandas() if hasattr(type(X), "to_pandas") else X
    return frame


def column_names(frame: "pd.DataFrame") -> list[str]:
    """The labels as text; x0, x1, ... where they are numbers, as pandas' default ones are."""
    numbered = all(isinstance(label, Integral) for label in frame.columns)
    return [f"{'x' * numbered}{label}" for label in frame.columns]
