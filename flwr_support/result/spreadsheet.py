"""A result as CSV."""

import csv
import io
from typing import Any

import numpy as np

from flwr_support.base.wording import printable
from flwr_support.protocol.verdict import Verdict
from flwr_support.result import summary
from flwr_support.result.promise import promise


def to_csv(verdict: Verdict) -> str:
    """A row for every feature, strongest first. The first row also carries the notes."""
    width, count = len(verdict.votes), verdict.count
    given: dict[str, Any] = {
        "feature": np.array([_inert(name) for name in verdict.names], dtype=object),
        "selected": verdict.support,
        "votes": verdict.votes,
        "votes_needed": None if count.needed is None else np.full(width, count.needed),
        "sites": np.full(width, len(verdict.answered)),
        "p_value": verdict.p_values,
        "direction": verdict.direction if verdict.direction.any() else None,
        "selected_by_vote": None if verdict.chosen is None else verdict.vote_support,
        "coefficient": verdict.coef,
        "std_error": verdict.stderr,
        "score": count.strength if count.needed is None else None,
        "evidence": count.evidence if summary.evidence_varies(verdict) else None,
        "marks": np.array([_inert(summary.marks(verdict, j)) for j in range(width)], dtype=object)
        if count.marks
        else None,
    }
    columns = {name: values for name, values in given.items() if values is not None}
    once: dict[str, object] = {"intercept": verdict.intercept} if verdict.model else {}
    remarks = [*summary.warnings(verdict), *summary.notes(verdict), promise(verdict)]
    once["notes"] = _inert(" ".join(remarks))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*columns, *once])
    rows = zip(*(values[verdict.ranking].tolist() for values in columns.values()), strict=True)
    writer.writerow([*next(rows), *once.values()])
    writer.writerows([*row, *[""] * len(once)] for row in rows)
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()


def _inert(text: str) -> str:
    """Keep a spreadsheet from taking the text for a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
