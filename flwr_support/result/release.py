"""A private release: k names that were drawn from a vote's counts, and what was public before."""

import json
from dataclasses import fields
from typing import Annotated, Any, NoReturn, Self

import numpy as np
from pydantic import Field, model_validator

from flwr_support.base.checks import whole_number
from flwr_support.base.documents import Document, Number, Positive
from flwr_support.base.wording import counted
from flwr_support.errors import SupportError
from flwr_support.inputs.features import Features
from flwr_support.options import Options
from flwr_support.result.findings import Findings
from flwr_support.stats.exponential_mechanism import check_epsilon, private_top
from flwr_support.stats.matrix import Ints
from flwr_support.version import __version__

FORMAT = "flwr-support-private-release"
FORMAT_VERSION = 1

_QUESTION = ("outcome", "classes", "adjust", "unit", "entry", "normalize")
"""The options that a release keeps, for reading data by. Not ``seed``: it makes synthetic rows."""


class Release(Document):
    """All that a release holds and saves. Only ``selected`` may depend on the sites' rows."""

    selected: tuple[str, ...] = Field(min_length=1)
    epsilon: Annotated[Number, Field(gt=0)]
    rule: str
    question: dict[str, str | tuple[str, ...] | None]
    target: str | None
    event: str | None = None
    title: str
    labels: dict[str, str]
    na_values: tuple[str, ...]
    transport: str | None = None
    """It tells which columns of new data count in a row's total."""
    version: str
    features: Positive | tuple[str, ...]
    """Their names, or their number where they have none."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        selected = set(self.selected)
        listed = tuple(name for name in Features.of(self.features).labels if name in selected)
        if listed != self.selected:
            raise SupportError("'selected' must be among the features, once each and in order")
        if set(self.question) - set(_QUESTION):
            raise SupportError("'question' has an unknown key")
        return self


def check_releasable(obstacle: str) -> None:
    """Raise if there is a reason why no release would be private."""
    if obstacle:
        raise SupportError(f"no private release is possible: {obstacle}")


def check_size(k: object, candidates: int) -> int:
    size = whole_number("k", k, least=1)
    if size > candidates:
        raise SupportError(f"k is {size:,}, but there are only {counted(candidates, 'feature')}")
    return size


def draw(findings: Findings, k: int, epsilon: float) -> Release:
    """Spend ``epsilon`` on the first vote of ``findings``."""
    epsilon = check_epsilon(epsilon)
    check_releasable(findings.why_not_private)
    counts = findings.votes if findings.site_counts is None else np.array(findings.site_counts)
    if counts.shape != findings.votes.shape or counts.max() > findings.invited:
        raise SupportError("the result is damaged: its 'site_counts' do not fit its vote")
    candidates = np.delete(np.arange(len(counts)), findings.untested)
    drawn = private_top(counts[candidates], check_size(k, len(candidates)), epsilon)
    return Release(
        selected=tuple(findings.names[j] for j in candidates[drawn]),
        epsilon=epsilon,
        rule=findings.terms.name,
        question={name: getattr(findings.settings, name) for name in _QUESTION},
        target=findings.target,
        event=findings.event,
        title=findings.title,
        labels=findings.labels,
        na_values=findings.na_values,
        transport=findings.transport,
        version=__version__,
        features=findings.features or len(counts),
    )


class WithheldError(SupportError, AttributeError):
    """A private release was asked for what it does not hold. ``hasattr`` then says False."""


class Released(Findings):
    """Findings that are made from a ``Release`` alone.

    It lacks every attribute of ``Findings`` that is not set here, also one that has a default.
    """

    release: Release

    def __init__(self, release: Release) -> None:
        features = Features.of(release.features)
        terms = {"rule": release.rule, "k": len(release.selected), "epsilon": release.epsilon}
        settings = Options.restored(terms | release.question)
        selected = set(release.selected)
        chosen = tuple(j for j, name in enumerate(features.labels) if name in selected)
        vars(self).update(
            release=release,
            features=features.names,
            names=list(features.labels),
            chosen=chosen,
            settings=settings,
            target=release.target,
            event=release.event,
            title=release.title,
            labels=release.labels,
            na_values=release.na_values,
            described=(),
            transport=release.transport,
            version=release.version,
            coding=None,
            provisional=None,
            model=None,
            fitted=None,
        )

    @property
    def epsilon(self) -> float:
        """What this release spent."""
        return self.release.epsilon

    @property
    def ranking(self) -> Ints:
        """The selected features and then the others, both in the order of ``names``."""
        return np.argsort(~self.support, kind="stable")

    def top(self, k: int) -> NoReturn:
        raise SupportError("a private release does not rank its features, so it has no top")

    def __getattribute__(self, name: str) -> Any:
        if name in _ATTRIBUTES and name not in vars(self):
            raise WithheldError(
                "a private release holds the selected names and nothing else of the vote, so it "
                "has no counts, p-values, directions, sites or notes"
            )
        return super().__getattribute__(name)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it as text, which shows nothing of how its objects were made."""
        return _unpickled, (type(self), json.dumps(self.release.as_saved()))


def _unpickled(kind: type[Released], text: str) -> Released:
    return kind(Release.parse(json.loads(text)))


_ATTRIBUTES = frozenset(field.name for field in fields(Findings))
