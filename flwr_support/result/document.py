"""A result as JSON, which loads again in every later release."""

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from flwr_support.base.checks import flag, real_number, whole_number
from flwr_support.data.features import Features
from flwr_support.errors import SupportError
from flwr_support.protocol.options import Options
from flwr_support.protocol.verdict import Model, Verdict
from flwr_support.result import summary
from flwr_support.result.promise import promise
from flwr_support.rules import RULES
from flwr_support.rules.count import Count, Pattern
from flwr_support.rules.rule import Rule
from flwr_support.stats.dissent import Dissent
from flwr_support.stats.grades import TOP

FORMAT = "flwr-support-selection"
FORMAT_VERSION = 2

_Document = dict[str, Any]


def to_json(verdict: Verdict) -> str:
    """The document, one top-level key a line."""
    names, count, rule = verdict.names, verdict.count, verdict.ballot
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "target": verdict.target,
        "selected": verdict.selected,
        "true_support": verdict.true_support,
        "promise": promise(verdict),
        "warnings": summary.warnings(verdict),
        "selected_by_vote": [names[j] for j in np.flatnonzero(verdict.vote_support)],
        "selected_by": "rank"
        if verdict.by_rank
        else "vote"
        if verdict.chosen is None
        else "refine",
        "model": verdict.model and _model_document(names, verdict.model),
        "votes_needed": verdict.votes_needed,
        "settings": asdict(verdict.settings),
        "ballot": {"rule": rule.name, "level": rule.level, "liars": rule.liars, "risk": rule.risk},
        "masked": verdict.masked,
        "approximate": verdict.approximate,
        "outdated": verdict.outdated,
        "rounds": verdict.rounds,
        "bytes_sent": verdict.bytes_sent,
        "bytes_received": verdict.bytes_received,
        "notes": verdict.notes,
        "na_values": verdict.na_values,
        "invited": verdict.invited,
        "failed": verdict.failed,
        "answered": verdict.answered,
        "disagreements": {names[j]: asdict(count.dissent[j]) for j in sorted(count.dissent)},
        "names": verdict.features,
        "votes": count.votes,
        "p_values": count.p_values,
        "direction": verdict.direction,
        "evidence": count.evidence,
        "strength": count.strength,
        "lean": count.lean,
        "ranking": count.ranking,
        "marks": {
            names[j]: {verdict.settings.classes[k]: lean for k, lean in count.marks[j].items()}
            for j in sorted(count.marks)
        },
        "grades": count.pattern
        and {
            "sites": count.pattern.sites,
            "features": {names[j]: row for j, row in count.pattern.grades.items()},
        },
    }
    if verdict.true_support is None:
        del document["true_support"]
    lines = (
        f'  "{key}": {json.dumps(value, allow_nan=False, default=np.ndarray.tolist)}'
        for key, value in document.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def from_json(text: bytes, source: str) -> Verdict:
    """Load a document of any format version up to the current one."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise SupportError(
            f"{source} is not a saved selection: not valid JSON ({error}); of the saved forms, "
            "only .json loads again"
        ) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise SupportError(f"{source} is not a saved selection: its 'format' is not '{FORMAT}'")
    if (version := document.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise SupportError(
            f"{source} has format version {version!r}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade flwr-support"
        )
    try:
        return _verdict(_from_version_1(document) if version == 1 else document)
    except KeyError as error:
        raise SupportError(f"{source} is damaged: {error} is missing") from error
    except (TypeError, ValueError, OverflowError, AttributeError, IndexError) as error:
        raise SupportError(f"{source} is damaged: {error}") from error


def _from_version_1(document: _Document) -> _Document:
    """Version 1 had one bit per vote, so all the rest follows from the counts."""
    votes = _array(document, "votes", "i")
    count = _rule(document).count_sums(votes, len(document["answered"]), len(votes))
    added: _Document = {
        "target": None,
        "selected_by": "vote" if document["model"] is None else "refine",
        "masked": any(note.startswith("Votes were masked") for note in _strings(document, "notes")),
        "approximate": False,
        "outdated": 0,
        "na_values": [],
        "invited": len({*document["answered"], *document["failed"]}),
        "disagreements": {},
        "evidence": None,
        "strength": count.strength,
        "lean": count.lean,
        "ranking": count.ranking,
        "marks": {},
        "grades": None,
    }
    return document | added


def _verdict(document: _Document) -> Verdict:
    def number(key: str) -> int:
        return whole_number(key, document[key], least=0)

    answered, settings = _strings(document, "answered"), Options(**document["settings"])
    votes = _array(document, "votes", "i")
    if votes.min() < 0 or votes.max() > len(answered) or not answered:
        raise ValueError("'votes' is not a list of counts of the sites that answered")
    features = Features.of(len(votes) if document["names"] is None else _strings(document, "names"))
    if features.count != len(votes):
        raise ValueError("'names' does not name each entry of 'votes' once")
    places = {name: j for j, name in enumerate(features.labels)}
    selected = tuple(places[name] for name in _strings(document, "selected"))
    model = None if document["model"] is None else _model(document["model"], places)
    verdict = Verdict(
        features=features.names,
        count=_count(document, places, settings.classes),
        ballot=replace(_rule(document), lam=settings.lam or 0.0, standardize=settings.standardize),
        answered=answered,
        settings=settings,
        outdated=number("outdated"),
        invited=number("invited"),
        covariates=tuple(features.made_from(settings.adjust)),
        chosen=None if document["selected_by"] == "vote" else selected,
        by_rank=document["selected_by"] == "rank",
        model=model,
        masked=flag("masked", document["masked"]),
        approximate=flag("approximate", document["approximate"]),
        failed={str(site): str(reason) for site, reason in dict(document["failed"]).items()},
        notes=_strings(document, "notes"),
        rounds=number("rounds"),
        bytes_sent=number("bytes_sent"),
        bytes_received=number("bytes_received"),
        target=None if document["target"] is None else str(document["target"]),
        true_support=_strings(document, "true_support") if "true_support" in document else None,
        na_values=_strings(document, "na_values"),
    )
    fitted = tuple(j for j in model.columns if j not in verdict.covariates) if model else selected
    if tuple(verdict.selected) != _strings(document, "selected") or fitted != selected:
        raise ValueError("'selected' does not follow from the votes and the model")
    return verdict


def _rule(document: _Document) -> Rule:
    terms = document["ballot"]
    if terms["rule"] not in RULES:
        raise ValueError("the ballot's rule is unknown")
    rule = RULES[terms["rule"]](
        level=real_number("level", terms["level"]),
        liars=whole_number("liars", terms["liars"], least=0),
        risk=real_number("risk", terms["risk"]),
    )
    if "level" in rule.invalid_terms():
        raise ValueError("the ballot's level is impossible")
    return rule


def _count(document: _Document, places: dict[str, int], classes: tuple[str, ...]) -> Count:
    def array(key: str, kinds: str) -> Any:
        values = _array(document, key, kinds)
        if len(values) != len(places):
            raise ValueError(f"'{key}' does not have one entry per feature")
        return values

    def optional(key: str, kinds: str) -> Any:
        return None if document[key] is None else array(key, kinds)

    needed, grades = document["votes_needed"], document["grades"]
    passed = [places[name] for name in _strings(document, "selected_by_vote")]
    return Count(
        votes=array("votes", "i"),
        strength=array("strength", "if"),
        merit=-np.argsort(array("ranking", "i")),
        passed=np.isin(np.arange(len(places)), passed),
        lean=np.sign(array("lean", "i")),
        p_values=optional("p_values", "if"),
        needed=None if needed is None else whole_number("votes_needed", needed, least=0),
        evidence=optional("evidence", "i"),
        dissent={
            places[name]: Dissent(_strings(sides, "positive"), _strings(sides, "negative"))
            for name, sides in document["disagreements"].items()
        },
        pattern=None if grades is None else _pattern(grades, places),
        marks={
            places[name]: {classes.index(label): int(lean) for label, lean in leans.items()}
            for name, leans in document["marks"].items()
        },
    )


def _pattern(document: _Document, places: dict[str, int]) -> Pattern:
    sites, allowed = _strings(document, "sites"), {None, *range(-TOP, TOP + 1)}
    grades = {places[name]: tuple(row) for name, row in document["features"].items()}
    if any(len(row) != len(sites) or not allowed.issuperset(row) for row in grades.values()):
        raise ValueError("'grades' does not hold a grade for each site")
    return Pattern(sites, grades)


def _model_document(names: list[str], model: Model) -> _Document:
    terms = zip(model.columns, model.coef, model.stderr, model.means, strict=True)
    return {
        "intercept": model.intercept,
        "terms": [
            {"feature": names[j], "coef": coef, "stderr": stderr, "mean": mean}
            for j, coef, stderr, mean in terms
        ],
    } | ({"confirmed": True} if model.confirmed else {})


def _model(document: _Document, places: dict[str, int]) -> Model:
    def numbers(key: str) -> tuple[float, ...]:
        return tuple(real_number(key, term[key]) for term in document["terms"])

    return Model(
        columns=tuple(places[term["feature"]] for term in document["terms"]),
        coef=numbers("coef"),
        stderr=numbers("stderr"),
        means=numbers("mean"),
        intercept=real_number("intercept", document["intercept"]),
        confirmed=flag("confirmed", document.get("confirmed", False)),
    )


def _strings(document: _Document, key: str) -> tuple[str, ...]:
    values = document[key]
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise ValueError(f"'{key}' is not a list of strings")
    return tuple(values)


def _array(document: _Document, key: str, kinds: str) -> Any:
    values = np.array(document[key])
    if values.ndim != 1 or values.dtype.kind not in kinds or not np.isfinite(values).all():
        raise ValueError(f"'{key}' is not a list of numbers")
    return values
