"""The ``Selection`` class."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from flwr_support.base.atomic import PathLike, write_atomically
from flwr_support.base.checks import whole_number
from flwr_support.errors import SupportError
from flwr_support.protocol.verdict import Verdict
from flwr_support.result import document, report, spreadsheet, text
from flwr_support.stats.matrix import Floats

if TYPE_CHECKING:
    from flwr.app import ConfigRecord

RECORD_KEY = "support-selection"
_LARGEST_RECORD = 2**30
FORMATS = {
    ".json": document.to_json,
    ".csv": spreadsheet.to_csv,
    ".html": report.to_html,
    ".htm": report.to_html,
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Selection(Verdict):
    """The features that a federation selected, with the evidence.

    It comes from ``select``, a strategy or ``Selection.load``; the constructor is not public.
    Arrays have one entry per feature.

    Attributes
    ----------
    votes : array of int
        How many sites set each bit in the first vote. Under the sign rule a set bit says
        "positive", so a negative feature has few. Under the graded rule, how many gave a grade.
    votes_needed : int or None
        The count that selects; under the sign rule, on either side. The graded rule has none.
    answered : tuple of str
        The sites counted in the first vote.
    failed : dict
        Each site that was left out, in any round, with the reason.
    settings
        The options of ``select``, as attributes.
    approximate : bool
        Whether the error rate rests on a model of numeric covariates, and so is not exact.
    notes : tuple of str
        Decisions made about the data, and limits that were hit.
    rounds : int
    bytes_sent, bytes_received : int
        Payload that all sites together sent and received, without Flower's framing.
    true_support : tuple of str or None
        In a simulation, the features that generated the target.
    """

    def top(self, k: int) -> Self:
        """The ``k`` strongest features, selected or not. They come with no error rate or model."""
        ranking = self.ranking[~np.isin(self.ranking, self.covariates)]
        chosen = ranking[: whole_number("k", k, least=1)]
        return replace(self, chosen=tuple(chosen.tolist()), by_rank=True, model=None)

    def transform(self, X: Any) -> Any:
        """Keep the selected features of new data, in the order of ``names``.

        A data frame is matched by column name, gains the selected ``column=level`` indicators
        and comes back as a pandas frame; missing cells stay missing. An array or sparse matrix
        must have every feature, in order.
        """
        from flwr_support.result.apply import take_features  # imports pandas

        return take_features(self, X, np.flatnonzero(self.support))

    def to_matrix(self, X: Any) -> Floats:
        """As ``transform``, but as a dense array in which a gap is its column's mean in ``X``."""
        from flwr_support.result.apply import as_numbers

        return as_numbers(self.transform(X))

    def predict(self, X: Any) -> Floats:
        """Predict the target of new rows, after ``refine`` by sums.

        ``X`` is as for ``transform``. In a data frame, a missing cell counts as the feature's
        mean over the federation.
        """
        from flwr_support.result.apply import predict

        if self.model is None:
            empty = self.settings.takes_sums and not self.support.any()
            why = "the vote selected nothing" if empty else "refine=True fits one, by sums"
            raise SupportError(f"there is no model to predict with: {why}")
        return predict(self, self.model, X)

    def save(self, path: PathLike) -> None:
        """Write a page to .html, a table to .csv, and otherwise the JSON that ``load`` reads.

        If that fails, an earlier file at ``path`` stays whole.
        """
        write_atomically(path, FORMATS.get(Path(path).suffix.lower(), document.to_json)(self))

    @classmethod
    def load(cls, path: PathLike) -> "Selection":
        """Read the JSON that ``save`` wrote, in this or any earlier release."""
        return as_selection(document.from_json(Path(path).read_bytes(), str(path)))

    def to_record(self) -> "ConfigRecord":
        """A Flower record that takes the selection to the clients, without a word on any site."""
        from flwr.app import ConfigRecord

        bare = replace(
            self,
            count=replace(self.count, dissent={}, pattern=None),
            answered=tuple(map(str, range(len(self.answered)))),
            failed={},
            notes=(),
        )
        return ConfigRecord({RECORD_KEY: zlib.compress(document.to_json(bare).encode())})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Selection":
        """Read a record of ``to_record``. It may have gained keys, as a train config does."""
        try:
            text = zlib.decompressobj().decompress(record[RECORD_KEY], _LARGEST_RECORD)
        except (KeyError, TypeError, zlib.error) as error:
            raise SupportError(
                "the record holds no selection; send selection.to_record()"
            ) from error
        return as_selection(document.from_json(text, "the record"))

    def __str__(self) -> str:
        return text.render(self)

    def __repr__(self) -> str:
        return (
            f"<Selection: {self.support.sum()} of {len(self.votes)} features, "
            f"{len(self.answered)} sites>"
        )


def as_selection(verdict: Verdict, **changes: Any) -> Selection:
    return Selection(**{f.name: getattr(verdict, f.name) for f in fields(Verdict)} | changes)
