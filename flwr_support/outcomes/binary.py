"""A target with two values, coded 0 and 1."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from flwr_support.base.levels import FALSE_WORDS, TRUE_WORDS, level_key
from flwr_support.base.wording import listing
from flwr_support.errors import DataError
from flwr_support.outcomes.outcome import Coded, Column, Columns, Outcome, values_of
from flwr_support.outcomes.reference import REVERSED, is_reversed
from flwr_support.stats.matrix import Bits, Floats, Ints
from flwr_support.stats.models.conditional import ConditionalLogistic
from flwr_support.stats.testing.adjusted import LogisticBootstrap
from flwr_support.stats.testing.nulls import Null
from flwr_support.stats.testing.target import Family, Target

_CASES_PER_COVARIATE = 5  # rows with the rarer value, which a logistic fit needs for each


class Binary(Outcome, Family):
    """Tested by permuting its values or, given numeric covariates, by a logistic bootstrap."""

    name = "binary"
    wire_name = "binary"
    covariate_needs = f" and {_CASES_PER_COVARIATE} of the rarer value"
    likelihood = ConditionalLogistic()
    scale = "odds ratio"
    regression = "logistic regression with an intercept for each site"
    if_conditional = "conditional logistic regression, stratified by site"
    small_sites = "an intercept for each moves odds ratios away from 1"

    def read(self, targets: Sequence[Columns]) -> Coded:
        columns = [target["target"] for target in targets]
        if columns[0].condition:
            _check_occurs(columns)
            return by_condition(columns, "target")
        values = values_of(columns)
        if len(values) > 2:
            raise DataError(
                f"a binary target has two values, but this one has {listing(values)}; pick one as "
                "COLUMN=LEVEL, give a comparison such as 'COLUMN>0', or use another outcome",
                public="its target has more than two values",
            )
        if set(values) <= {"0", "1"}:
            return Coded(indicators(columns, "1"))
        only_no = set(map(level_key, values)) <= FALSE_WORDS
        level = "yes" if only_no else ordered(values)[-1]
        coded = by_guess(columns, level, "target")
        if coded.coding and level != _as_first_ordered(values)[-1]:
            return replace(coded, coding=REVERSED + coded.coding)
        return coded

    def target(self, y: Floats) -> Target:
        return Target(y, self)

    def responses(self, y: Floats, contrasts: Ints) -> Floats:
        return super().responses((y == y.max()).astype(np.float64), contrasts)

    def events(self, y: Floats) -> Bits | None:
        # A site with one value only cannot tell which it is, since 1 may be the lower of 1 and 2.
        return y > y.min() if np.ptp(y) or not y.any() else None

    def information(self, cases: Floats) -> Floats:
        """The variance p (1 - p), relative to its largest."""
        return 4 * cases * (1 - cases)

    def most_covariates(self, y: Floats) -> float:
        cases = np.count_nonzero(y == y[0])
        return float(min(cases, len(y) - cases) / _CASES_PER_COVARIATE)

    def null(self, y: Floats, covariates: Floats, strata: Ints) -> Null:
        return LogisticBootstrap(y, covariates, strata)


def ordered(values: list[str]) -> list[str]:
    """Numbers by size. Words stay sorted, but of two, the reference comes first."""
    values = _as_first_ordered(values)
    return values[::-1] if len(values) == 2 and is_reversed(*values) else values


def _as_first_ordered(values: list[str]) -> list[str]:
    """The order of the releases up to protocol 3, which knew no other pair than yes and no."""
    with suppress(ValueError):
        return sorted(values, key=float)
    keys = [level_key(value) for value in values]
    swapped = len(keys) == 2 and (keys[0] in TRUE_WORDS or keys[1] in FALSE_WORDS)
    return values[::-1] if swapped else values


def indicators(columns: Sequence[Column], level: str) -> list[Floats]:
    """For each site, 1 where its column has this level, and else 0."""
    return [column.levels().indicators([level])[:, 0] for column in columns]


def by_condition(columns: Sequence[Column], role: str) -> Coded:
    """1 where the condition holds that the user gave."""
    first = columns[0]
    where = first.name if first.level is None else f"it is '{first.level}'"
    note = f"The {role} counts as 1 where {where}, else as 0."
    if first.level is not None:
        others = [name for name in values_of(columns) if level_key(name) != level_key(first.level)]
        if len(others) > 1:
            note += f" That is {listing(others, 10)}; give any that means missing as --na-value."
    return Coded([column.numbers() for column in columns], (note,))


def by_guess(columns: Sequence[Column], level: str, role: str) -> Coded:
    """1 at a level that the user did not name, so that sites must compare their wording."""
    keys = sorted(map(level_key, values_of(columns)))
    plain = set(keys) <= TRUE_WORDS | FALSE_WORDS
    return Coded(
        indicators(columns, level),
        (f"The {role} counts as 1 where it is '{level}', else as 0.",),
        "" if plain else hashlib.blake2b(repr(keys).encode(), digest_size=4).hexdigest(),
        {role: level},
    )


def _check_occurs(columns: Sequence[Column]) -> None:
    """Raise if the level that the user named is at no site. One site may have a single class."""
    level = columns[0].level
    if len(columns) == 1 and len(values_of(columns)) == 1:
        return
    if level is not None and level_key(level) not in map(level_key, values_of(columns)):
        raise DataError(
            f"the target is never '{level}'; its values are {listing(values_of(columns))}",
            public="its target never has the value asked for; it may be worded differently",
        )
