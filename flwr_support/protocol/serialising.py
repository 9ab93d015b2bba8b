"""For each kind of request: its reply as JSON that a person can read, and what that discloses.

A new kind of request travels by files and enters a site's record once it is in ``_SERIALISERS``.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any, Generic, TypeVar

import numpy as np

from flwr_support.base.wording import counted, listing
from flwr_support.protocol.bundle import Bundle
from flwr_support.protocol.legacy import grades as legacy_grades
from flwr_support.protocol.model_requests import (
    ArraysRequest,
    MomentsRequest,
    ScoreRequest,
    StepRequest,
)
from flwr_support.protocol.remarks import Remarks
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import (
    EffectsRequest,
    RankingSumsRequest,
    Request,
    RollCall,
    SumsRequest,
    VoteRequest,
)
from flwr_support.protocol.stages.validate import disclosure as validation
from flwr_support.rules.ranked.ballot import MOST_NAMED, from_bytes
from flwr_support.rules.ranked.rule import Ranked
from flwr_support.stats.between.means import WITHHELD, Means
from flwr_support.stats.bits import add_up, pack, unpack
from flwr_support.stats.matrix import Bits, Ints
from flwr_support.stats.models.sums import Sums

_R = TypeVar("_R", bound=Request)
_A = TypeVar("_A", bound=EffectsRequest | ArraysRequest)

_TELLS_WORDING = "It also holds a digest of the target's two words, to compare with other sites'."
_TELLS_UNIT_SIZES = "It also tells, from -2 to 2, how a unit's number of rows goes with its target."
_TELLS_CENSORING = "For each feature it also holds 1 if it goes with earlier censoring, else 0."
_TELLS_DEPENDENCE = (
    "It also tells that rows here seem to depend on each other. If several belong to one patient, "
    "ask for a study with --unit."
)
_TELLS_DIGEST = (
    "It also holds an 8-byte digest of the table, so that a copy counts once. Whoever already has "
    "nearly all of the table could use it to confirm a guess of the rest."
)
_TELLS_MEANS = (
    "With the vote go sums: the exact count of rows, the mean and the sum of squares of each "
    "feature and, last, of the target or of each class. They tell if all rows have one target."
)
_RISK_OF_SUMS = "With few rows or a rare value, such sums can give away one person's values."


@dataclass(frozen=True)
class Serialiser(ABC, Generic[_R]):
    """Writes and reads the replies to one request."""

    request: _R

    @abstractmethod
    def serialise(self, reply: Reply) -> dict[str, Any]:
        """Everything in a reply, with the payload decoded. Raises if the payload is invalid."""

    @abstractmethod
    def deserialise(self, document: Mapping[str, Any]) -> Reply:
        """The inverse of ``serialise``."""

    @abstractmethod
    def discloses(self) -> str:
        """What any reply holds, in sentences."""

    def also_discloses(self, reply: Reply) -> list[str]:
        """What this reply holds besides."""
        return []

    def _names(self, features: Iterable[int]) -> list[str]:
        return [self.request.features.labels[j] for j in features]


class VoteSerialiser(Serialiser[VoteRequest]):
    def serialise(self, reply: Reply) -> dict[str, Any]:
        request = self.request
        extras = {
            "untested": self._names(np.flatnonzero(self._declared_untested(reply))),
            "target_wording": reply.coding,
            "table_digest": reply.fingerprint,
            "approximate": reply.approximate,
            "dependence": reply.dependence,
            "unit_sizes": np.frombuffer(reply.unit_sizes, np.int8).tolist(),
            "percent_missing": reply.gap,
            "remarks": reply.remarks and json.loads(reply.remarks),
            "censoring": reply.censoring and add_up([reply.censoring], request.tests).tolist(),
            "sums": request.read_means(reply.means).serialise() if request.sends_means else None,
        }
        vote = legacy_grades.serialise(request.rule, request.read(reply.payload), request.tests)
        return {key: value for key, value in extras.items() if value} | vote

    def deserialise(self, document: Mapping[str, Any]) -> Reply:
        untested = set(document.get("untested", ()))
        flags = np.array([name in untested for name in self.request.features.labels])
        return Reply(
            legacy_grades.deserialise(self.request.rule, document),
            untested=pack(flags) if untested else b"",
            means=Means.deserialise(document["sums"]) if self.request.sends_means else b"",
            coding=str(document.get("target_wording", "")),
            fingerprint=str(document.get("table_digest", "")),
            approximate=document.get("approximate") is True,
            dependence=int(document.get("dependence", 0)),
            unit_sizes=np.array(document.get("unit_sizes", ()), np.int8).tobytes(),
            gap=int(document.get("percent_missing", 0)),
            remarks=json.dumps(document["remarks"]) if "remarks" in document else "",
            censoring=pack(np.array(document.get("censoring", ())) == 1),
        )

    def discloses(self) -> str:
        request = self.request
        tested = counted(request.tests // request.classes, "feature")
        sentences = [f"For each of the {tested}, in order: {request.rule.disclosure()}."]
        given = listing(self._names(request.given), 20)
        if request.given_only:
            sentences.append(f"They are {given}, each tested given the others.")
        elif request.given:
            sentences.append(f"Each is tested given {given}.")
        if request.columns:
            model = listing(self._names(request.columns), 20)
            sentences.append(f"The target is what a linear model of {model} leaves unexplained.")
        if request.sends_means:
            sentences.append(_TELLS_MEANS)
            if request.covariates:
                covariates = listing(self._names(request.covariates), 20)
                sentences.append(f"They include each one's cross-product with {covariates}.")
            sentences.append(_RISK_OF_SUMS)
        return " ".join(sentences)

    def also_discloses(self, reply: Reply) -> list[str]:
        lines = []
        if isinstance(self.request.rule, Ranked):
            ballot, _ = from_bytes(reply.payload, self.request.tests)
            named = listing(self._names(ballot.features), MOST_NAMED)
            lines.append(f"This site names {named or 'no feature'}.")
        if silent := self._names(np.flatnonzero(self.silent(reply))):
            lines.append(f"It also tells that this site cannot test {listing(silent, 10)}.")
        lines += _withholds("the means of", self._names(self._withheld(reply)))
        if reply.coding:
            lines.append(_TELLS_WORDING)
        if reply.dependence:
            lines.append(_TELLS_DEPENDENCE)
        if reply.unit_sizes:
            lines.append(_TELLS_UNIT_SIZES)
        if reply.gap:
            lines.append(f"It also tells that some column lacks about {reply.gap}% of its values.")
        if reply.censoring:
            lines.append(_TELLS_CENSORING)
        lines += Remarks.read(reply.remarks).disclosure()
        if reply.fingerprint:
            lines.append(_TELLS_DIGEST)
        return lines

    def silent(self, reply: Reply) -> Bits:
        """The features that were up for the vote, and on which a reply says it has no evidence."""
        request = self.request
        by_test = request.rule.abstentions(request.read(reply.payload), request.tests)
        in_every_class = by_test.reshape(request.classes, -1).all(axis=0)
        if request.sends_means:
            in_every_class &= request.read_means(reply.means).counts[: request.features.count] <= 0
        voted_on = list(request.given) if request.given_only else slice(None)
        silent = self._declared_untested(reply)
        silent[voted_on] |= in_every_class
        silent[request.features.made_from(request.question.untested)] = False
        return silent

    def _withheld(self, reply: Reply) -> list[int]:
        if not self.request.sends_means:
            return []
        return np.flatnonzero(self.request.read_means(reply.means).counts == WITHHELD).tolist()

    def _declared_untested(self, reply: Reply) -> Bits:
        count = self.request.features.count
        return unpack(reply.untested, count).copy() if reply.untested else np.zeros(count, bool)


class _SumsSerialiser(Serialiser[SumsRequest]):
    def serialise(self, reply: Reply) -> dict[str, Any]:
        sums = self.request.read(reply.payload)
        document = {
            "rows": sums.rows,
            "means": sums.means.tolist(),
            "products": sums.products.tolist(),
        }
        columns = np.array(self.request.columns)
        if absent := self._names(columns[~sums.present[: len(columns)]]):
            document["absent"] = absent
        return document

    def deserialise(self, document: Mapping[str, Any]) -> Reply:
        absent = set(document.get("absent", ()))
        present = [name not in absent for name in self._names(self.request.columns)]
        sums = Sums(
            document["rows"],
            np.array(present + [True] * self.request.responses),
            np.array(document["means"], float),
            np.array(document["products"], float),
        )
        return Reply(sums.to_bytes())

    def discloses(self) -> str:
        columns = listing(self._names(self.request.columns), 200)
        return (
            f"The exact row count, and the means and cross-products of {columns} and, last, the "
            f"target. {_RISK_OF_SUMS}"
        )

    def also_discloses(self, reply: Reply) -> list[str]:
        withheld = self.request.read(reply.payload).withheld
        return _withholds("sums on", self._names(compress(self.request.columns, withheld)))


class _RankingSumsSerialiser(_SumsSerialiser):
    def discloses(self) -> str:
        question = self.request.question
        sentences = [super().discloses()]
        if not question.outcome.summable:
            several = self.request.responses > 1
            stand_in = "an indicator for each class" if several else "its log-rank scores"
            sentences.append(f"The target enters as {stand_in}.")
        if question.adjust:
            sentences.append(f"The products are adjusted for {listing(question.adjust, 20)}.")
        return " ".join(sentences)


class _ArraysSerialiser(Serialiser[_A]):
    """For a reply of named arrays."""

    def serialise(self, reply: Reply) -> dict[str, Any]:
        arrays = self.request.read(reply.payload)
        document = {name: array.tolist() for name, array in arrays.items()}
        if reply.coding:
            document["target_wording"] = reply.coding
        return document

    def deserialise(self, document: Mapping[str, Any]) -> Reply:
        coding = str(document.get("target_wording", ""))
        return Reply(self.request.to_bytes(document), coding=coding)

    def also_discloses(self, reply: Reply) -> list[str]:
        withheld = np.flatnonzero(self.request.read(reply.payload).get("withheld", np.empty(0)))
        lines = _withholds("sums on", self._names(self._features_at(withheld)))
        return [*lines, _TELLS_WORDING] if reply.coding else lines

    def _features_at(self, places: Ints) -> Iterable[int]:
        """Those that these entries of the array 'withheld' stand for."""
        return np.take(self.request.columns, places)


class _EffectsSerialiser(_ArraysSerialiser[EffectsRequest]):
    def discloses(self) -> str:
        request = self.request
        features = dict.fromkeys(request.terms[:, request.nuisance :].ravel().tolist())
        models = f"{listing(self._names(features), 200)}, "
        models += "all together" if request.together else "each alone"
        if request.given:
            models += f", beside {listing(request.question.adjust, 20)}"

        sums = "the count of complete rows, and the value, gradient and information of its "
        sums += "likelihood"
        if request.layout.robust:
            sums += ", with sums of powers of its scores"
        if request.layout.opening:
            sums += (
                ", at zero and at this site's own estimates. With them go those estimates, each "
                "column's spread to a power of ten, whether the target has two values, and the "
                "counts of rows, units, events and missing values"
            )
            if "correlation" in request.layout.shapes:
                sums += "; also the correlation of a unit's rows"
            if request.layout.sliced:
                sums += (
                    "; and, from a site that is too small for curves of its own, each numeric "
                    "covariate's means over up to five groups of its sorted rows"
                )
        else:
            sums += ", at the coefficients so far"
        return f"For the regression of the target on {models}: {sums}. {_RISK_OF_SUMS}"

    def _features_at(self, places: Ints) -> Iterable[int]:
        return np.unique(self.request.terms[places, self.request.nuisance :])


class _ValidationSerialiser(_ArraysSerialiser[ArraysRequest]):
    def discloses(self) -> str:
        return f"{validation.discloses(self.request)} {_RISK_OF_SUMS}"


class _BundleSerialiser(Serialiser[Bundle]):
    def serialise(self, reply: Reply) -> dict[str, Any]:
        parts = []
        for serialiser, own in self._with_replies(reply):
            refusal = {"refusal": own.error, "sits_out": own.sits_out}
            parts.append(serialiser.serialise(own) if own.error is None else refusal)
        return {"parts": parts}

    def deserialise(self, document: Mapping[str, Any]) -> Reply:
        replies = [
            Reply(error=str(own["refusal"]), sits_out=own["sits_out"] is True)
            if "refusal" in own
            else serialiser_of(part).deserialise(own)
            for part, own in zip(self.request.parts, document["parts"], strict=True)
        ]
        return self.request.joined(replies)

    def discloses(self) -> str:
        parts = dict.fromkeys(serialiser_of(part).discloses() for part in self.request.parts)
        text = " Also: ".join(parts)
        if _RISK_OF_SUMS not in text:
            return text
        return f"{text.replace(f' {_RISK_OF_SUMS}', '')} {_RISK_OF_SUMS}"

    def also_discloses(self, reply: Reply) -> list[str]:
        lines = []
        for serialiser, own in self._with_replies(reply):
            refusal = [f"It declines a part of this round: {own.error}."]
            lines += serialiser.also_discloses(own) if own.error is None else refusal
        return list(dict.fromkeys(lines))

    def _with_replies(self, reply: Reply) -> Iterable[tuple[Serialiser[Any], Reply]]:
        replies = self.request.read(reply.payload)
        return zip(map(serialiser_of, self.request.parts), replies, strict=True)


class _RollCallSerialiser(Serialiser[RollCall]):
    def serialise(self, reply: Reply) -> dict[str, Any]:
        return {"allows_sums": self.request.read(reply.payload)}

    def deserialise(self, document: Mapping[str, Any]) -> Reply:
        return Reply(bytes([document["allows_sums"]]))

    def discloses(self) -> str:
        return "Whether this site consents to sums."


def _withholds(what: str, names: list[str]) -> list[str]:
    if not names:
        return []
    return [
        f"It withholds {what} {listing(names, 10)}, and tells so: alone or by subtraction, they "
        "could show a cell below min-cell, or too few rows."
    ]


_SERIALISERS: dict[type[Request], type[Serialiser[Any]]] = {
    VoteRequest: VoteSerialiser,
    SumsRequest: _SumsSerialiser,
    RankingSumsRequest: _RankingSumsSerialiser,
    EffectsRequest: _EffectsSerialiser,
    **dict.fromkeys((MomentsRequest, StepRequest, ScoreRequest), _ValidationSerialiser),
    Bundle: _BundleSerialiser,
    RollCall: _RollCallSerialiser,
}


def serialiser_of(request: Request) -> Serialiser[Any]:
    return _SERIALISERS[type(request)](request)
