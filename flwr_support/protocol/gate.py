"""The one gate for sums: none may be over fewer than ``min_cell`` people, even by subtraction.

A person is a unit, or else a row. Whatever sends sums takes its rows from ``Gate.data``, and asks
the gate which columns may enter them. There are three steps.

The first is the secondary suppression of statistical disclosure control, on the table as a whole.

1. Rows that lack a covariate are in no sum.
2. Where a column is missing for a few people, it is blanked for others until there are enough. A
   sum over all rows, less one over the complete ones, is then over enough people.
3. A text column's rare levels are withheld. If the total less the other levels would leave a few
   people, so is the smallest of those.

The second is query auditing. It takes the columns of all rounds in the order in which they were
first asked for, and withholds each that would, with those before it, single out a few people. Later
requests only lengthen that list, so all rounds agree.

The third looks at one table of cross-products. No linear combination of its columns may single out
a few people, and no two may have a small cell in common. Nor may a combination do so among the rows
by which it differs from another table.

docs/privacy.md says what this cannot cover.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flwr_support.errors import SittingOutError
from flwr_support.inputs.dataset import Dataset
from flwr_support.outcomes.outcome import units_among
from flwr_support.protocol.hiding import (
    Hashes,
    companions,
    people_of,
    person_hashes,
    with_enough_missing,
)
from flwr_support.protocol.requests import Request
from flwr_support.stats.matrix import (
    Bits,
    Floats,
    Ints,
    centred,
    dense_columns,
    mean_filled,
    numbered,
    two_valued,
)
from flwr_support.stats.models.cells import groups_of, has_small_cell
from flwr_support.stats.models.isolation import isolates
from flwr_support.stats.testing.target import Target

_MOST_KNOWN_STRATA = 10  # the largest, whose totals a reader of the sums is taken to know

Overlap = tuple[Bits, Floats]
"""Another table's rows, and the columns whose cross-products it has in common with a model."""


@dataclass(frozen=True)
class Gate:
    """One site's table in one round, and its ``min_cell``. With a ``least`` of 1, all passes.

    Methods take ``features``, which are positions in the feature list.
    """

    table: Dataset
    request: Request
    least: int

    @property
    def is_open(self) -> bool:
        return self.least == 1

    @cached_property
    def data(self) -> Dataset:
        """The rows and cells that sums may be over."""
        if self.is_open:
            return self.table
        return with_enough_missing(self.table.with_every_covariate(), self.least)

    def blanked(self, features: Ints) -> Bits:
        """Which are missing for more people in ``data`` than in the table. That is a secret."""
        before, _ = self.table.with_every_covariate().take(features)
        after, _ = self.data.take(features)
        return np.asarray((np.isnan(before) != np.isnan(after)).any(axis=0))

    @property
    def counted(self) -> Dataset:
        """The table whose rows and events may be counted: all of it, unless ``data`` lacks few."""
        table = self.table
        if table.covariates is None:
            return table
        lacking = np.asarray(np.isnan(table.covariates).any(axis=1))
        return self.data if self.is_few(lacking, table.units) else table

    def rounded_up(self, people: Ints) -> Ints:
        """Counts that are small, but not 0, are told as ``least``."""
        return np.where((people > 0) & (people < self.least), self.least, people)

    def is_few(self, rows: Bits, units: Ints | None) -> bool:
        """Whether these rows are those of some people, but of too few."""
        return 0 < units_among(rows, units) < self.least

    def admit_together(
        self, features: Ints, target: Floats, adjusted: Target | None = None
    ) -> Bits:
        """Which features may be in one table of cross-products, with missing values filled in.

        Earlier ones have precedence. Raises if not even the target's sums may leave.

        Parameters
        ----------
        target : array of shape (rows, responses)
            Further columns of that table.
        adjusted : Target, optional
            Whose strata and covariates the products are adjusted for.
        """
        if self.is_open:
            return np.ones(len(features), dtype=bool)
        values, _ = self.data.take(features)

        def discloses(kept: Ints) -> bool | None:
            return self._discloses(features[kept], values[:, kept], target, adjusted=adjusted)

        if discloses(np.empty(0, np.intp)) is not False:
            raise SittingOutError(
                f"refused: its target's sums would tell of fewer than its min-cell of {self.least}"
            )
        return _greedily(~self._suppressed(features), discloses)

    def admit_groups(self, groups: Bits, values: Floats) -> Bits:
        """Which groups of rows may have sums of their own, beside those that ``values`` mark.

        Both arrays have an entry for each row. Earlier groups have precedence.
        """
        if self.is_open:
            return np.ones(groups.shape[1], dtype=bool)
        everyone = np.ones(len(groups), dtype=bool)
        marks = values * _are_flags(values)
        return _greedily(
            np.asarray(groups.any(axis=0)),
            lambda kept: self._isolates_among(everyone, np.hstack([marks, groups[:, kept]])),
        )

    def admits_model(
        self,
        features: Ints,
        values: Floats,
        rows: Bits,
        target: Floats | None = None,
        groups: Bits | None = None,
        adjusted: Target | None = None,
    ) -> bool:
        """Whether the cross-products of these terms, over these rows, may leave.

        Parameters
        ----------
        features, values : arrays of shape (terms,) and (all rows, terms)
            The feature behind each term, and the terms.
        groups : array of shape (all rows, count), optional
            Further groups of rows that the sums single out, such as those with an event.
        target, adjusted
            As for ``admit_together``.
        """
        if self.is_open:
            return True
        if self._suppressed(features[values.any(axis=0)]).any():
            return False
        return self._discloses(features, values, target, rows, groups, adjusted) is False

    def hides(self, rows: Bits, columns: Floats) -> bool:
        """Whether the cross-products of these columns, over these rows, single out nobody."""
        return self.is_open or not rows.any() or self._isolates_among(rows, columns) is False

    def leaving_enough(self, rows: Bits, overlaps: Sequence[Overlap], groups: Bits) -> Bits:
        """A model's rows, less as many as it takes to hide where it differs from other tables.

        One table's cross-products, less another's, are those of the rows that only one of them has.
        If that would take half of the model's people, no row is returned.

        Parameters
        ----------
        groups : array of shape (all rows, count)
            If a few of one group are left out, others of it are the next to join them. So that this
            biases no fit, the groups must not depend on the target.
        """
        people = people_of(self.data)
        spare = companions(self._hashes, np.unique(people[~rows]), np.unique(people[rows]))
        joined = spare[:0]
        while len(joined) < len(spare):
            kept = rows & ~np.isin(people, joined)
            if all(self.hides(kept != other, columns) for other, columns in overlaps):
                return kept
            short = [group for group in groups.T if self.is_few(group & ~kept, people)]
            count = self.least if short else max(self.least, len(joined) // 2)
            waits = np.isin(spare, people[short[0]], invert=True) if short else 0 * spare
            chosen = np.argsort(waits, kind="stable")[:count]
            joined = np.append(joined, spare[chosen])
            spare = np.delete(spare, chosen)
        return np.zeros_like(rows)

    def known_strata(self, adjusted: Target) -> Floats:
        """Indicators of the largest strata that have enough people, of shape (rows, count)."""
        people = people_of(self.data)
        return _large_strata(_strata(adjusted, len(people)), people, self.least)

    @cached_property
    def _hashes(self) -> Hashes:
        return person_hashes(self.data)

    def _suppressed(self, features: Ints) -> Bits:
        """Those that are in no sum of any round."""
        return np.isin(features, [*self._rare_levels, *self._failing_audit])

    @cached_property
    def _failing_audit(self) -> list[int]:
        """The columns that would single out a few people, with those asked for before them."""
        data = self.data
        features = self._audited()
        values, _ = data.take(features)
        # Among too many columns for the rows, some combination always singles somebody out. A
        # reader can know of it only where they mark groups: flags, and missing cells.
        values *= _are_flags(values) | (np.arange(len(features)) < data.size // self.least)
        matters = np.asarray(values.any(axis=0))  # a missing cell is not zero
        target = self.request.question.outcome.target(data.y)
        adjusted = target if data.covariates is None else target.adjusted_for(data.covariates)
        kept = _greedily(matters, lambda kept: self._isolates(values[:, kept], None, adjusted))
        return list(features[matters & ~kept])

    def _audited(self) -> Ints:
        """The features of all rounds in their order, up to the last that this one needs."""
        request = self.request
        data = self.data
        order = list(request.summed_so_far)
        order = order[: 1 + max(map(order.index, set(request.summed)), default=-1)]
        if request.question.between_sites and len(data.positions) <= data.size // self.least:
            order = data.positions.tolist()  # the first round has the means of all
        # The covariates come before all of these, as strata and lines.
        skipped = self._rare_levels.union(request.features.made_from(request.question.adjust))
        return np.array([j for j in order if j not in skipped], np.intp)

    @cached_property
    def _rare_levels(self) -> set[int]:
        data = self.data
        suppressed = set()
        for levels in self._text_columns(data.positions):
            values = dense_columns(data.X, levels)
            members = values == 1
            sizes = np.array([units_among(rows, data.units) for rows in members.T])
            sent = sizes >= self.least
            rest = ~np.isnan(values).any(axis=1) & ~members[:, sent].any(axis=1)
            if sent.any() and self.is_few(rest, data.units):
                sent[np.flatnonzero(sent)[sizes[sent].argmin()]] = False
            suppressed.update(data.positions[levels[~sent & (sizes > 0)]].tolist())
        return suppressed

    def _text_columns(self, features: Ints) -> list[Ints]:
        """For each text column, where its levels are among ``features``."""
        places = defaultdict(list)
        for place, feature in enumerate(features.tolist()):
            if feature in self._levels:
                places[self.request.features.labels[feature].partition("=")[0]].append(place)
        return [np.array(levels) for levels in places.values()]

    @cached_property
    def _levels(self) -> set[int]:
        """The features that are named COLUMN=LEVEL, and hold an indicator."""
        labels = self.request.features.labels
        named = (j for j in self.data.positions.tolist() if "=" in labels[j])
        values = ((j, np.nan_to_num(self.data.take(np.array([j]))[0])) for j in named)
        return {j for j, column in values if np.isin(column, (0, 1)).all()}

    def _discloses(
        self,
        features: Ints,
        values: Floats,
        target: Floats | None,
        rows: Bits | None = None,
        groups: Bits | None = None,
        adjusted: Target | None = None,
    ) -> bool | None:
        """Whether one table of cross-products tells of too few people; None if that stays open."""
        used = slice(None) if rows is None else rows
        people = numbered(people_of(self.data)[used])
        if people.max() + 1 < self.least:
            return True
        # The total less a text column's levels is a level too.
        rests = [values[:, levels].sum(axis=1) for levels in self._text_columns(features)]
        columns = np.column_stack([values, *rests, *([] if target is None else [target])])[used]

        cells = [groups_of(columns)]
        if groups is not None:
            cells.append(groups[used])
        strata = numbered(_strata(adjusted, len(values))[used])
        if strata.any():  # a term's sums are over the strata in which it varies
            within = centred(mean_filled(values[used]), strata)
            varies = [np.bincount(strata, term != 0) > 0 for term in within.T]
            cells += [in_stratum[strata, None] for in_stratum in varies]
        units = None if self.data.units is None else people
        if has_small_cell(np.hstack(cells), units, self.least):
            return True
        return self._isolates(columns, rows, adjusted)

    def _isolates(self, columns: Floats, rows: Bits | None, adjusted: Target | None) -> bool | None:
        """As ``isolates``, however rounds centre and fill ``columns``, which has only ``rows``."""
        used = slice(None) if rows is None else rows
        people = numbered(people_of(self.data)[used])
        strata = numbered(_strata(adjusted, len(self.data.y))[used])
        missing = np.isnan(columns)
        filled = mean_filled(columns)
        most = self.least - 1
        known = _large_strata(strata, people, self.least)
        if adjusted is not None and adjusted.covariates is not None:
            with_lines = np.hstack([known, centred(adjusted.covariates[used], strata)])
            # Their own sums are not sent, so a rare value among them is no reason to withhold.
            if isolates(with_lines, people, most) is False:
                known = with_lines
        # A filled-in mean has other digits than the cells, which sets its rows' sums apart.
        gaps = centred(missing[:, missing.any(axis=0)].astype(np.float64), strata)
        views = [np.hstack([known, centred(filled, strata), gaps])]
        if strata.any():
            views.append(np.column_stack([np.ones(len(people)), centred(filled)]))
        if self.data.units is not None:
            # Rounds weigh a unit's rows differently, which sets these apart.
            views.append(centred(filled, people))
        for view in views:
            verdict = isolates(view, people, most)
            if verdict is not False:
                return verdict
        return False

    def _isolates_among(self, rows: Bits, columns: Floats) -> bool | None:
        """As ``isolates``, for these rows of the constant, the columns and their missing cells."""
        table = np.hstack([mean_filled(columns[rows]), np.isnan(columns[rows])])
        table = np.column_stack([np.ones(len(table)), centred(table)])
        return isolates(table, people_of(self.data)[rows], self.least - 1)


def _greedily(allowed: Bits, discloses: Callable[[Ints], bool | None]) -> Bits:
    """Of the allowed columns, keep each in turn that discloses nothing beside those kept before."""
    kept = np.zeros(len(allowed), dtype=bool)
    blocks = [np.flatnonzero(allowed)] if allowed.any() else []
    while blocks:
        block = blocks.pop()
        verdict = discloses(np.append(np.flatnonzero(kept), block))
        if verdict is False:
            kept[block] = True
        elif len(block) > 1:
            blocks += reversed(np.array_split(block, 2))
        elif verdict is None:  # the rows are too few to clear any more columns
            break
    return kept


def _strata(adjusted: Target | None, rows: int) -> Ints:
    """Each row's; all 0 if there are none."""
    if adjusted is None or adjusted.strata is None:
        return np.zeros(rows, np.intp)
    return adjusted.strata


def _large_strata(strata: Ints, people: Ints, least: int) -> Floats:
    """Indicators of the largest strata that have enough people, of shape (rows, count)."""
    largest = np.argsort(-np.bincount(strata), kind="stable")[:_MOST_KNOWN_STRATA]
    members = strata[:, None] == largest
    enough = [units_among(rows, people) >= least for rows in members.T]
    return np.asarray(members[:, enough], np.float64)


def _are_flags(values: Floats) -> Bits:
    """For each column, whether it has at most two values where it is observed."""
    highest = np.nan_to_num(np.fmax.reduce(values))
    return two_valued(np.where(np.isnan(values), highest, values))
