"""Settling what kind of outcome the targets are, when all of them are at hand."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from flwr_support.base.wording import listing
from flwr_support.data.names import distinct_levels, ordered_classes
from flwr_support.data.outcomes import class_codes, distinct_labels, is_structured
from flwr_support.data.question import Question
from flwr_support.errors import DataError
from flwr_support.protocol.options import Options
from flwr_support.stats.matrix import Floats

_FEW_VALUES = 10


def stated_question(options: Options) -> Question | None:
    """None where the targets themselves are to settle the outcome."""
    return None if options.outcome == "auto" else options.question


def question_of(targets: Sequence[Any], everyone: Iterable[Any], options: Options) -> Question:
    """From some sites' targets, and if it comes to classes from everyone's."""
    if options.outcome == "auto" and any(map(is_structured, targets)):
        return Question("survival")
    worded = options.outcome == "auto" and 2 * sum(map(_is_text, targets)) > len(targets)
    if options.classes or not (worded or options.outcome == "classes"):
        return options.question
    labels: set[str] = set()
    for y in everyone:
        with suppress(DataError):  # reported when its site is asked
            labels.update(distinct_labels(y)[0])
    classes = ordered_classes(distinct_levels(sorted(labels)))
    class_codes(classes, ())
    return Question("classes", tuple(classes) if len(classes) > 1 else ())


def outcome_notes(question: Question, targets: Iterable[Any], stated: Question | None) -> list[str]:
    """How the target was read, where that might surprise."""
    if len(question.classes) == 2:
        return [f"The target counts as 1 where it is '{question.classes[1]}', else as 0."]
    values: Floats = np.empty(0)
    for y in targets if stated is None and question.outcome == "quantity" else ():
        with suppress(TypeError, ValueError):
            numbers = np.asarray(y, dtype=np.float64)
            values = np.union1d(values, numbers[np.isfinite(numbers)])
        if len(values) > _FEW_VALUES:
            return []
    if len(values) < 3 or (values % 1).any():
        return []
    spelled = listing((f"{value:g}" for value in values), _FEW_VALUES)
    return [
        f"The target's values {spelled} count as a quantity; if they are labels, use --outcome "
        "classes (outcome='classes')."
    ]


def _is_text(y: Any) -> bool:
    try:
        np.asarray(y, dtype=np.float64)
    except (TypeError, ValueError):
        return any(isinstance(cell, str) for cell in np.asarray(y, dtype=object).ravel()[:100])
    return False
