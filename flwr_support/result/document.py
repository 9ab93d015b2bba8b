"""The saved forms of a result: JSON, which loads again, and CSV for spreadsheets."""

import csv
import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

import numpy as np

from flwr_support.base.atomic import PathLike
from flwr_support.base.checks import real_number, whole_number
from flwr_support.base.wording import printable
from flwr_support.errors import SupportError
from flwr_support.protocol.options import Options
from flwr_support.result import summary
from flwr_support.result.selection import Model, Selection
from flwr_support.stats.ballot import Ballot, Rule

FORMAT = "flwr-support-selection"
FORMAT_VERSION = 1


def to_json(selection: Selection) -> str:
    """The document, one top-level key a line."""
    p_values = selection.p_values
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "selected": selection.selected,
        "true_support": selection.true_support,
        "selected_by_vote": [selection.names[j] for j in np.flatnonzero(selection.vote_support)],
        "model": selection.model and _model_document(selection, selection.model),
        "votes_needed": selection.votes_needed,
        "settings": asdict(selection.settings),
        "ballot": asdict(selection.ballot),
        "rounds": selection.rounds,
        "bytes_sent": selection.bytes_sent,
        "bytes_received": selection.bytes_received,
        "notes": selection.notes,
        "failed": selection.failed,
        "answered": selection.answered,
        "names": selection.features,
        "votes": selection.votes.tolist(),
        "p_values": None if p_values is None else p_values.tolist(),
    }
    if selection.true_support is None:
        del document["true_support"]
    lines = (f'  "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read(path: PathLike) -> Selection:
    """Load a JSON document of any format version up to the current one."""
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise SupportError(f"{path} is not a saved selection: not valid JSON ({error})") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise SupportError(f"{path} is not a saved selection: its 'format' is not '{FORMAT}'")
    if document.get("format_version") != FORMAT_VERSION:
        raise SupportError(
            f"{path} has format version {document.get('format_version')!r}, and this release "
            f"reads up to {FORMAT_VERSION}; upgrade flwr-support"
        )
    try:
        return _from_document(document)
    except KeyError as error:
        raise SupportError(f"{path} is damaged: {error} is missing") from error
    except (TypeError, ValueError, OverflowError) as error:
        raise SupportError(f"{path} is damaged: {error}") from error


def to_csv(selection: Selection) -> str:
    """A row for every feature, strongest first. The first row also carries the notes."""
    optional = {
        "p_value": selection.p_values,
        "direction": selection.direction if selection.direction.any() else None,
        "selected_by_vote": selection.vote_support if selection.model else None,
        "coefficient": selection.coef,
        "std_error": selection.stderr,
    }
    columns: dict[str, Any] = {
        "feature": np.array([_inert(name) for name in selection.names], dtype=object),
        "selected": selection.support,
        "votes": selection.votes,
        "votes_needed": np.full(len(selection.votes), selection.votes_needed),
        "sites": np.full(len(selection.votes), len(selection.answered)),
        **{name: values for name, values in optional.items() if values is not None},
    }
    once: dict[str, object] = {"intercept": selection.intercept} if selection.model else {}
    once["notes"] = _inert(" ".join(summary.notes(selection)))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*columns, *once])
    rows = zip(*(values[selection._ranking].tolist() for values in columns.values()), strict=True)
    writer.writerow([*next(rows), *once.values()])
    writer.writerows([*row, *[""] * len(once)] for row in rows)
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()


def _inert(text: str) -> str:
    """Keep a spreadsheet from taking the text for a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _model_document(selection: Selection, model: Model) -> dict[str, Any]:
    terms = zip(selection.selected, model.coef, model.stderr, model.means, strict=True)
    return {
        "intercept": model.intercept,
        "terms": [
            {"feature": name, "coef": coef, "stderr": stderr, "mean": mean}
            for name, coef, stderr, mean in terms
        ],
    }


def _from_document(document: dict[str, Any]) -> Selection:
    def strings(key: str) -> tuple[str, ...]:
        values = document[key]
        if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
            raise ValueError(f"'{key}' is not a list of strings")
        return tuple(values)

    def count(key: str) -> int:
        return whole_number(key, document[key], least=0)

    votes, answered = np.array(document["votes"]), strings("answered")
    if votes.ndim != 1 or votes.dtype.kind != "i" or votes.min() < 0 or votes.max() > len(answered):
        raise ValueError("'votes' is not a list of counts of the sites that answered")
    features = None if document["names"] is None else strings("names")
    names = [f"x{j}" for j in range(len(votes))] if features is None else features
    positions = {name: j for j, name in enumerate(names)}
    if not len(positions) == len(names) == len(votes):
        raise ValueError("'names' does not name each entry of 'votes' once")
    terms = document["ballot"]
    if terms["rule"] not in get_args(Rule):
        raise ValueError("the ballot's rule is unknown")
    selection = Selection(
        features=features,
        votes=votes.astype(np.intp),
        votes_needed=count("votes_needed"),
        ballot=Ballot(
            terms["rule"],
            real_number("level", terms["level"]),
            whole_number("liars", terms["liars"], least=0),
            real_number("risk", terms["risk"]),
        ),
        answered=answered,
        settings=Options(**document["settings"]),
        model=None if document["model"] is None else _model(document["model"], positions),
        failed={str(node): str(reason) for node, reason in dict(document["failed"]).items()},
        notes=strings("notes"),
        rounds=count("rounds"),
        bytes_sent=count("bytes_sent"),
        bytes_received=count("bytes_received"),
        true_support=strings("true_support") if "true_support" in document else None,
    )
    if tuple(selection.selected) != strings("selected"):
        raise ValueError("'selected' does not follow from the votes and the model")
    return selection


def _model(document: dict[str, Any], positions: dict[str, int]) -> Model:
    def numbers(key: str) -> tuple[float, ...]:
        return tuple(real_number(key, term[key]) for term in document["terms"])

    return Model(
        columns=tuple(positions[term["feature"]] for term in document["terms"]),
        coef=numbers("coef"),
        stderr=numbers("stderr"),
        means=numbers("mean"),
        intercept=real_number("intercept", document["intercept"]),
    )
