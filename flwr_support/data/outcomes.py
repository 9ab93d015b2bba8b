"""A target that is given in Python, as the numbers of a ``Dataset``."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flwr_support.base.wording import listing
from flwr_support.data.names import level_key, level_of
from flwr_support.data.question import MAX_CLASSES, Question
from flwr_support.errors import DataError
from flwr_support.stats.matrix import Floats, Ints, as_target


def as_outcome(y: Any, rows: int, question: Question) -> Floats:
    """Quantities, class codes, or for survival the columns time and event."""
    if question.outcome == "survival":
        times, events = survival_columns(y)
        return survival_outcome(as_target(times, rows), as_target(events, rows))
    if question.outcome == "classes":
        labels, codes = distinct_labels(y)
        y = class_codes(labels, question.classes)[codes]
    return as_target(y, rows)


def is_structured(y: object) -> bool:
    """Whether ``y`` is one of scikit-survival's arrays."""
    return bool(getattr(getattr(y, "dtype", None), "names", None))


def survival_columns(y: Any) -> tuple[Any, Any]:
    """Times and events. A structured array has them by type, any other in that order."""
    if is_structured(y):
        fields = sorted(y.dtype.names, key=lambda name: y.dtype[name].kind == "b")
        if len(fields) == 2 and y.dtype[fields[1]].kind == "b":
            return y[fields[0]], y[fields[1]]
    elif (pairs := np.asarray(y, dtype=object)).ndim == 2 and pairs.shape[1] == 2:
        return pairs[:, 0], pairs[:, 1]
    raise DataError(
        "a survival target needs two columns, time and event, or a structured array with a time "
        "and a boolean event"
    )


def survival_outcome(times: Floats, events: Floats) -> Floats:
    """Check both, and join them. A row that lacks either is NaN in both."""
    if (times < 0).any():
        raise DataError(
            f"the time is negative in {np.count_nonzero(times < 0):,} of the rows, such as "
            f"{np.nanmin(times):g}; count it from each row's start",
            public="its target holds negative times",
        )
    values = np.unique(events[~np.isnan(events)])
    if not np.isin(values, (0, 1)).all():
        raise DataError(
            f"the event must be 1 where it happened and 0 where the time is censored, but its "
            f"values are {listing(f'{value:g}' for value in values)}; recode it, or in a table "
            "name the event's value as COLUMN=VALUE",
            public="its event column holds other values than 0 and 1",
        )
    return np.where(np.isnan(times + events)[:, None], np.nan, np.column_stack([times, events]))


def distinct_labels(y: Any) -> tuple[list[str], Ints]:
    """A target's values as text, and each row's index among them."""
    cells = np.asarray(y, dtype=object)
    cells = cells[:, 0] if cells.shape[1:] == (1,) else cells
    if cells.ndim != 1:
        raise DataError("y must be one-dimensional; pass one target at a time")
    spelled, codes = np.unique(cells.astype(str), return_inverse=True)
    if {"nan", "None", "<NA>"} & set(spelled[codes[[not isinstance(c, str) for c in cells]]]):
        raise DataError("y has missing values; drop those rows")
    return [level_of(label) for label in spelled], codes


def class_codes(labels: Sequence[str], classes: Sequence[str]) -> Floats:
    """Each label's place in ``classes``; without those, any code that equal labels share."""
    keys = list(dict.fromkeys(map(level_key, classes or labels)))
    if len(keys) > MAX_CLASSES:
        raise DataError(
            f"the target has {len(keys):,} values, over the limit of {MAX_CLASSES} classes; "
            "group them",
            public=f"its target has more than {MAX_CLASSES} classes",
        )
    if strange := [label for label in labels if level_key(label) not in keys]:
        raise DataError(
            f"the target holds {listing(strange)}, which is none of the classes {listing(classes)}",
            public="it words the target differently: a value is none of the classes",
        )
    return np.array([keys.index(level_key(label)) for label in labels], dtype=np.float64)
