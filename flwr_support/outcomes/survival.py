"""A time to an event, which may be censored. It is coded as time, 1 or 0, and any entry time."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flwr_support.base.levels import FALSE_WORDS, TRUE_WORDS, level_key
from flwr_support.base.wording import counted, listing
from flwr_support.errors import DataError, SittingOutError
from flwr_support.outcomes.binary import by_condition, by_guess, indicators
from flwr_support.outcomes.outcome import Coded, Column, Columns, Outcome, units_among, values_of
from flwr_support.stats.matrix import Bits, Floats, Ints
from flwr_support.stats.models.cox import Cox
from flwr_support.stats.models.survival import RiskSets
from flwr_support.stats.testing.adjusted import CoxBootstrap
from flwr_support.stats.testing.log_rank import CensoredTarget
from flwr_support.stats.testing.nulls import Null
from flwr_support.stats.testing.target import Family, Target

_EVENTS_PER_COVARIATE = 10  # the usual rule of thumb for a Cox model
# Names of columns in which 1 may well mean that there was no event.
_CENSORING_NAME = re.compile(
    r"cnsr|cens(or|ur|\b|_|\d)|zens|alive|living|survived|survivor|(event|disease).?free|no.?event"
    r"|(\b|_)(lost|ltfu)",
    re.IGNORECASE,
)
_EVENT_WORDS = TRUE_WORDS | {"dead", "death", "deceased", "died", "event", "failed", "failure"}


class Survival(Outcome, Family):
    """Tested by a studentised log-rank test or, given numeric covariates, by a Cox bootstrap.

    A site's ``y`` has a row for each of its rows: the time, 1 for an event or 0 for a censored
    time, and the time of entry if there is one.
    """

    name = "survival"
    wire_name = "survival"
    roles = ("target", "event")
    optional_roles = ("entry",)
    covariate_needs = f" and {_EVENTS_PER_COVARIATE} events"
    positive = "earlier events"
    known_spread = False  # a feature that moves the censoring changes the variance
    likelihood = Cox()
    scale = "hazard ratio"
    regression = "Cox regression {cox} stratified by site, with Efron's method for ties {efron}"
    caveat = (
        "Censoring must not depend on the risk. For a feature that moves the censoring but not the "
        "risk, the rate is only approximate."
    )

    @classmethod
    def suits(cls, targets: Sequence[Columns]) -> bool:
        return any("event" in target for target in targets)

    @classmethod
    def owns(cls, y: object) -> bool:
        """One of scikit-survival's structured arrays."""
        return bool(getattr(getattr(y, "dtype", None), "names", None))

    def split(self, y: Any) -> Sequence[Any]:
        """A structured array has times and events by type, any other in that order."""
        if self.owns(y):
            fields = sorted(y.dtype.names, key=lambda name: y.dtype[name].kind == "b")
            if len(fields) == 2 and y.dtype[fields[1]].kind == "b":
                # scikit-survival's own data sets call their events 'cens' and 'censor'.
                _refuse_censoring("" if fields[1] in ("cens", "censor") else fields[1])
                return y[fields[0]], y[fields[1]]
        else:
            pairs = np.asarray(y, dtype=object)
            if pairs.shape[1:] == (2,):
                _refuse_censoring(str(y.columns[1]) if hasattr(y, "columns") else "")
                return pairs[:, 0], pairs[:, 1]
        raise DataError(
            "a survival target needs two columns, time and event, or a structured array with a "
            "time and a boolean event"
        )

    def read(self, targets: Sequence[Columns]) -> Coded:
        events = _events([target["event"] for target in targets])
        pairs = zip(targets, events.values, strict=True)
        values = [_joined(target["target"], flags) for target, flags in pairs]
        # Yes and no need no stating, and other sites may then write them as 1 and 0.
        coded = replace(events, values=values, levels=events.levels if events.coding else {})
        return _with_entry(coded, [t["entry"] for t in targets]) if "entry" in targets[0] else coded

    def check(self, y: Floats) -> None:
        if not y[:, 1].any():
            raise SittingOutError("it has no events, so its times say nothing about any feature")
        super().check(y)

    def smallest_cell(self, y: Floats, units: Ints | None) -> int:
        return units_among(y[:, 1] == 1, units)

    def target(self, y: Floats) -> Target:
        return Target(y, self) if self.cases(y).all() else CensoredTarget(y, self)

    def scores(self, y: Floats, strata: Ints) -> Floats:
        return _risk_sets(y, strata).log_rank_scores()

    def cases(self, y: Floats) -> Bits:
        return np.asarray(y[:, 1] == 1)

    def groups(self, response: Floats) -> Bits:
        return self.cases(response)[:, None]

    def events(self, y: Floats) -> Bits | None:
        return self.cases(y)

    def information(self, cases: Floats) -> Floats:
        """The variance of a log-rank score is proportional to the number of events."""
        return cases

    def most_covariates(self, y: Floats) -> float:
        return float(y[:, 1].sum() / _EVENTS_PER_COVARIATE)

    def entry(self, y: Floats) -> Floats | None:
        return y[:, 2] if y.shape[1] > 2 and np.ptp(y[:, 2]) > 0 else None

    def null(self, y: Floats, covariates: Floats, strata: Ints) -> Null:
        return CoxBootstrap(_risk_sets(y, strata), covariates, strata)

    @property
    def summable(self) -> bool:
        return False

    @property
    def description(self) -> str:
        return "time to event"


def _risk_sets(y: Floats, strata: Ints) -> RiskSets:
    return RiskSets(y[:, 0], y[:, 1] == 1, strata, y[:, 2] if y.shape[1] > 2 else None)


def _events(columns: Sequence[Column]) -> Coded:
    """1 where the event happened: as named, at 1 or true, at a word for it, or at 2 of 1 and 2."""
    first = columns[0]
    if first.condition:  # a site where it never holds simply has no events
        return by_condition(columns, "event")
    if first.literal:
        return Coded([column.numbers() for column in columns])
    values = values_of(columns)
    keys = set(map(level_key, values))
    if _CENSORING_NAME.search(first.name) and not keys & (_EVENT_WORDS - TRUE_WORDS):
        offered = ["0", "1"] if keys <= {"0", "1"} else values[:3]
        options = " or ".join(f"--event {listing([f'{first.name}={v}'])}" for v in offered)
        raise DataError(
            f"by its name, the event column '{listing([first.name])}' may mark the censored rows "
            f"instead; say which value is the event: {options}",
            public="its event column may mark the censored rows; name the event as COLUMN=VALUE",
        )
    if keys <= {"0", "1"} or keys <= FALSE_WORDS:
        return Coded(indicators(columns, "1"))
    meant = [v for v in values if level_key(v) in _EVENT_WORDS or (keys == {"1", "2"} and v != "1")]
    if len(values) > 2 or len(meant) != 1:
        name = listing([first.name])
        raise DataError(
            f"the event column '{name}' has the values {listing(values)}; it needs two, 1 for an "
            f"event and 0 for a censored time, or name the event's value: --event {name}=VALUE",
            public="its event column is not 0 and 1; name the event's value as COLUMN=VALUE",
        )
    return by_guess(columns, meant[0], "event")


def _refuse_censoring(name: str) -> None:
    if _CENSORING_NAME.search(name):
        raise DataError(
            f"by its name, the event column '{listing([name])}' may mark the censored rows "
            "instead; make it 1 where the event happened, and call it 'event'"
        )


def _with_entry(coded: Coded, columns: Sequence[Column]) -> Coded:
    """Add the entry times. A row that is at risk for no time counts as one without a target."""
    values = []
    unusable = 0
    for y, column in zip(coded.values, columns, strict=True):
        entry = column.numbers()
        late = entry > y[:, 0]
        if late.any():
            raise column.error(
                f"the entry is after the exit in {counted(int(late.sum()), 'row')} "
                f"({column.describe(int(np.argmax(late)))}); put both on one time scale",
                "its entry column holds times after the exit",
            )
        usable = entry < y[:, 0]
        if column.literal and not usable.all():
            raise DataError("some rows leave at their time of entry; drop those rows")
        unusable += int(np.count_nonzero(~usable & ~np.isnan(y[:, 0])))
        values.append(np.where(usable[:, None], np.column_stack([y, entry]), np.nan))
    if not unusable:
        return replace(coded, values=values)
    rows = counted(unusable, "row")
    note = f"In {rows} the entry is missing or at the exit, which leaves no target."
    return replace(coded, values=values, notes=(*coded.notes, note))


def _joined(column: Column, events: Floats) -> Floats:
    """Check times and events. A row that lacks either is NaN in both."""
    times = column.numbers()
    values = np.unique(events[~np.isnan(events)])
    if (times < 0).any():
        raise column.error(
            f"the time is negative in {np.count_nonzero(times < 0):,} of the rows, such as "
            f"{np.nanmin(times):g}; count it from each row's start",
            "its target holds negative times",
        )
    if not np.isin(values, (0, 1)).all():
        raise column.error(
            f"the event must be 1 where it happened and 0 where the time is censored, but its "
            f"values are {listing(f'{value:g}' for value in values)}; recode it",
            "its event column holds other values than 0 and 1",
        )
    return np.where(np.isnan(times + events)[:, None], np.nan, np.column_stack([times, events]))
