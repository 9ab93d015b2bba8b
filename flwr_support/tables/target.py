"""A table's target as numbers."""

import difflib
import hashlib
import operator
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flwr_support.base.wording import listing
from flwr_support.data.names import (
    FALSE_WORDS,
    TRUE_WORDS,
    distinct_levels,
    level_key,
    ordered_classes,
    positive_level,
)
from flwr_support.data.outcomes import class_codes, survival_outcome
from flwr_support.data.question import Question
from flwr_support.errors import DataError
from flwr_support.stats.matrix import Bits, Floats
from flwr_support.tables.table import CellError, Table

_COMPARISON = re.compile(r"(.+?)\s*(>=|<=|==|!=|>|<)\s*([-+]?(?:\d+\.?\d*|\.\d+))")
_OPERATORS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_OPERATORS |= {"==": operator.eq, "!=": operator.ne}
_EVENT_WORDS = TRUE_WORDS | {"dead", "death", "deceased", "died", "event", "failed", "failure"}


@dataclass(frozen=True)
class TargetColumn:
    """Where a table has its target, and how to make a number of it."""

    table: Table
    column: int
    level: str | None = None
    comparison: tuple[str, float] | None = None
    event: "TargetColumn | None" = None

    @classmethod
    def find(
        cls, table: Table, target: str, event: str | None = None, role: str = "target"
    ) -> "TargetColumn":
        """``target`` and ``event`` are each NAME, NAME=LEVEL, a comparison or a position."""
        comparison, compared = None, _COMPARISON.fullmatch(target.strip())
        found = table.index.find(target) if compared else None
        if compared and (found is None or compared[2] == "=="):
            target, comparison = compared[1], (compared[2], float(compared[3]))
        column, level = table.find(target, role)
        events = None if event is None else cls.find(table, event, role="event column")
        if events is not None and (events.column == column or level or comparison):
            raise DataError("with an event column, the target must be another column, of times")
        return cls(table, column, level, comparison, events)

    @property
    def columns(self) -> list[int]:
        return [self.column, *(self.event.columns if self.event else ())]

    @property
    def name(self) -> str:
        condition = "" if self.level is None else f"={self.level}"
        if self.comparison is not None:
            condition = f"{self.comparison[0]}{self.comparison[1]:g}"
        return self.table.names[self.column] + condition

    @property
    def is_text(self) -> bool:
        table = self.table
        return self.column in table.words and bool(np.isnan(table.values[:, self.column]).all())

    @property
    def values(self) -> list[str]:
        return self.table.levels(self.column).names


@dataclass(frozen=True)
class Outcomes:
    """Several tables' targets, coded alike."""

    values: list[Floats]
    """As ``Dataset.y``; NaN where a row has none."""
    question: Question
    notes: tuple[str, ...] = ()
    coding: str = ""
    """As in ``Dataset``."""
    level: str | None = None
    """The value that counts as 1, where it was guessed."""


def header_word(target: str) -> str:
    """The part of a target that a file's header holds."""
    compared = _COMPARISON.fullmatch(target.strip())
    return compared[1] if compared else target


def read_targets(targets: Sequence[TargetColumn], question: Question | None) -> Outcomes:
    """From parsed tables. Without a ``question``, the columns themselves settle the outcome."""
    first = targets[0]
    if first.event is not None or (question is not None and question.outcome == "survival"):
        return _survival(targets, question)
    if first.level is not None or first.comparison is not None:
        return _two_valued(targets)
    declared = question is None and any(t.column in t.table.declared for t in targets)
    if question is not None and question.outcome == "classes":
        return _classes(targets, question.classes)
    if not any(target.is_text for target in targets) and not declared:
        return Outcomes(
            [_without_totals(_numbers(target), target.table) for target in targets], Question()
        )
    if len(values := _values(targets)) <= 2:
        return _two_valued(targets)
    if question is not None:
        raise DataError(
            f"the target has the values {listing(values)}; use the outcome 'classes', or pick one "
            "as COLUMN=LEVEL",
            public="its target is text with several values; set outcome='classes'",
        )
    if not declared:
        _refuse_misspellings(targets, values)
    return _classes(targets, ())


def known_rows(values: Floats) -> Bits:
    """Which rows have a target."""
    return np.asarray(~np.isnan(values if values.ndim == 1 else values[:, 0]))


def _values(targets: Sequence[TargetColumn]) -> list[str]:
    return distinct_levels(value for target in targets for value in target.values)


def _numbers(target: TargetColumn) -> Floats:
    target.table.require_numbers(target.column)
    return target.table.values[:, target.column].astype(np.float64)


def _two_valued(targets: Sequence[TargetColumn], level: str | None = None) -> Outcomes:
    """1 where a comparison holds or text is at one level, which is guessed unless it is named."""
    if (comparison := targets[0].comparison) is not None:
        holds, numbers = _OPERATORS[comparison[0]], map(_numbers, targets)
        flags = [np.where(np.isnan(v), np.nan, holds(v, comparison[1])) for v in numbers]
        return Outcomes(
            flags, Question(), (f"The target counts as 1 where {targets[0].name}, else as 0.",)
        )
    values, named = _values(targets), targets[0].level
    keys = sorted(map(level_key, values))
    if named is not None and level_key(named) not in keys:
        raise DataError(
            f"the target is never '{named}'; its values are {listing(values)}",
            public="its target never has the value asked for; it may be worded differently",
        )
    level = named or level or positive_level(values)
    plain = named is not None or set(keys) <= TRUE_WORDS | FALSE_WORDS
    return Outcomes(
        [target.table.levels(target.column).indicators([level])[:, 0] for target in targets],
        Question(),
        (f"The target counts as 1 where it is '{level}', else as 0.",),
        "" if plain else hashlib.blake2b(repr(keys).encode(), digest_size=4).hexdigest(),
        None if named else level,
    )


def _classes(targets: Sequence[TargetColumn], classes: Sequence[str]) -> Outcomes:
    classes = tuple(classes or ordered_classes(_values(targets)))
    values = []
    for target in targets:
        codes = np.append(class_codes(target.values, classes), np.nan)
        values.append(codes[target.table.levels(target.column).codes])
    return Outcomes(values, Question("classes", classes if len(classes) > 1 else ()))


def _survival(targets: Sequence[TargetColumn], question: Question | None) -> Outcomes:
    events = [target.event for target in targets if target.event is not None]
    if not events:
        raise DataError("a survival target needs its event column; give --event, or set 'event'")
    if question is not None and question.outcome != "survival":
        raise DataError(
            f"an event column conflicts with the outcome '{question.outcome}'; drop one"
        )
    happened, values = _events(events), []
    for target, flags in zip(targets, happened.values, strict=True):
        try:
            values.append(survival_outcome(_numbers(target), flags))
        except CellError:
            raise
        except DataError as error:
            raise CellError(target.table.name, str(error), public=error.public) from None
    notes = tuple(note.replace("The target", "The event") for note in happened.notes)
    return replace(happened, values=values, question=Question("survival"), notes=notes, level=None)


def _events(events: Sequence[TargetColumn]) -> Outcomes:
    """1 where the event happened: as named, at 1 or true, at a word for it, or at 2 of 1 and 2."""
    first = events[0]
    if first.comparison is not None:
        return _two_valued(events)
    values = _values(events)
    keys = set(map(level_key, values))
    if first.level is not None:  # a site where it never occurs simply has no events
        flags = [
            event.table.levels(event.column).indicators([first.level])[:, 0] for event in events
        ]
        return Outcomes(
            flags, Question(), (f"The event is {first.name}; any other value is censored.",)
        )
    if keys <= {"0", "1"} or keys <= FALSE_WORDS:
        return Outcomes(
            [e.table.levels(e.column).indicators(["1"])[:, 0] for e in events], Question()
        )
    meant = [v for v in values if level_key(v) in _EVENT_WORDS or (keys == {"1", "2"} and v != "1")]
    if len(values) > 2 or len(meant) != 1:
        name = listing([first.name])
        raise DataError(
            f"the event column '{name}' has the values {listing(values)}; it needs two, 1 for an "
            f"event and 0 for a censored time, or name the event's value: --event {name}=VALUE",
            public="its event column is not 0 and 1; name the event's value as COLUMN=VALUE",
        )
    return _two_valued(events, meant[0])


def _refuse_misspellings(targets: Sequence[TargetColumn], values: list[str]) -> None:
    """Raise where several values look like two that are worded or typed differently."""
    times = Counter[str]()
    for target in targets:
        levels = target.table.levels(target.column)
        rows = np.bincount(levels.codes[levels.codes >= 0], minlength=len(levels.names))
        times.update(dict(zip(map(level_key, levels.names), rows.tolist(), strict=True)))
    common = [key for key, count in times.items() if count > 2]
    stray = any(difflib.get_close_matches(k, common, 1, 0.75) for k in times if k not in common)
    if stray or (len(targets) > 1 and max(len(target.values) for target in targets) == 2):
        raise DataError(
            f"the target has the values {listing(values)} ({_rarest(targets)}); spell two values "
            "alike everywhere, pick one with --target COLUMN=LEVEL, or give --outcome classes"
        )


def _rarest(targets: Sequence[TargetColumn]) -> str:
    """Where a typing error is likeliest."""
    target = max(targets, key=lambda target: len(target.values))
    table, codes = target.table, target.table.levels(target.column).codes
    rarest = np.argmin(np.bincount(codes[codes >= 0]))
    return f"{table.name}: {table.describe(target.column, int(np.argmax(codes == rarest)))}"


def _without_totals(target: Floats, table: Table) -> Floats:
    """Blank the target of a first or last row that sums the others, whatever its label."""
    known = np.flatnonzero(~np.isnan(target))
    for row in known[[0, -1]] if len(known) > 5 and len(table.names) > 1 else []:
        if target[row] and np.isclose(2 * target[row], np.nansum(target), rtol=1e-3, atol=0):
            filled = np.flatnonzero(np.abs(table.values[row]) > 0)
            sums = np.array([np.nansum(table.values[:, k]) for k in filled])
            agree = np.isclose(2 * table.values[row, filled], sums, rtol=1e-3, atol=0)
            if agree.sum() > max(1, len(filled) / 2):
                target[row] = np.nan
                table.notes.append(
                    f"Took row {table.rows[row]} for a total, and left its target out"
                )
    return target
