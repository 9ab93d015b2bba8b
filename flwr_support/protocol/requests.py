"""What the coordinator asks of a site in one round.

Each kind of request is a pydantic model. Its fields are its keys on the wire, with hyphens for
underscores, so a new field travels and is checked without further code. A field at its default is
left out, which lets sites that do not know it keep answering.
"""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    InstanceOf,
    PlainSerializer,
    StrictBool,
    StrictInt,
    ValidationInfo,
)

from flwr_support.inputs.features import Features
from flwr_support.inputs.question import PLAIN, Question
from flwr_support.protocol.effect_sums import EffectSums, Layout
from flwr_support.protocol.keys import VERSION, VERSION_KEY, Fields
from flwr_support.protocol.legacy import effects as legacy_effects
from flwr_support.protocol.legacy import grades as legacy_grades
from flwr_support.protocol.legacy import requests as legacy
from flwr_support.rules.parameters import serialised_parameters
from flwr_support.rules.rule import Payload, Rule
from flwr_support.stats.between.means import Means
from flwr_support.stats.matrix import Floats, Ints
from flwr_support.stats.models.sums import Sums

_MOST_KNOTS = 10  # of a covariate; a server could single out rows with more


def _from_bytes(dtype: str, value: object) -> object:
    return np.frombuffer(value, dtype).tolist() if isinstance(value, bytes) else value


def _to_bytes(dtype: str, values: tuple[float, ...]) -> bytes:
    return np.array(values, dtype).tobytes()


def _distinct(values: tuple[int, ...]) -> tuple[int, ...]:
    if len(set(values)) < len(values):
        raise ValueError("an entry is repeated")
    return values


def _among_features(positions: tuple[int, ...], info: ValidationInfo) -> tuple[int, ...]:
    if max(positions, default=0) >= info.data["features"].count:
        raise ValueError("there is no such feature")
    return positions


Numbers = Annotated[
    tuple[FiniteFloat, ...],
    BeforeValidator(partial(_from_bytes, "<f8")),
    PlainSerializer(lambda values: _to_bytes("<f8", values)),
]
"""On the wire, little-endian doubles."""
Indices = Annotated[
    tuple[int, ...],
    BeforeValidator(partial(_from_bytes, "<u4")),
    AfterValidator(_distinct),
    PlainSerializer(lambda values: _to_bytes("<u4", values)),
]
"""On the wire, little-endian 32-bit numbers."""
Positions = Annotated[Indices, AfterValidator(_among_features)]
"""Of features in the request's list."""


class Request(BaseModel, ABC):
    """One round's question."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        arbitrary_types_allowed=True,
        populate_by_name=True,
        alias_generator=lambda name: name.replace("_", "-"),
    )

    kind: ClassVar[str]
    """Its name on the wire."""
    varies_in_size: ClassVar[bool] = False
    """Whether a reply may also be shorter than ``reply_sizes`` says."""

    features: InstanceOf[Features] = Field(exclude=True)
    question: InstanceOf[Question] = Field(default=PLAIN, exclude=True)
    step: StrictInt = 1
    """The number of the round."""
    columns: Positions = ()
    """The candidates to sum over, or the columns of the model whose residual is voted on."""
    earlier: Positions = ()
    """The features that the study has asked sums over so far, in order, for the site's gate."""

    def replace(self, **changes: Any) -> Self:
        """A copy with other values, which are checked."""
        values = {name: getattr(self, name) for name in type(self).model_fields}
        return type(self)(**values | changes)

    @property
    @abstractmethod
    def reply_sizes(self) -> tuple[int, ...]:
        """The lengths that a valid reply's payload may have."""

    @abstractmethod
    def read(self, payload: Payload) -> Any:
        """What a reply's payload holds. Raises ``ProtocolError`` if no site could have sent it."""

    @property
    def involved(self) -> int:
        """The most columns that any one sum, residual or adjustment is over."""
        return len(self.columns) + len(self.question.adjust)

    @property
    def summed(self) -> tuple[int, ...]:
        """The features that it asks sums over, in order of precedence."""
        return self.columns

    @property
    def summed_so_far(self) -> tuple[int, ...]:
        """The ``earlier`` ones and then its own, each once."""
        return tuple(dict.fromkeys(self.earlier + self.summed))

    @property
    def needs_consent(self) -> bool:
        """Whether a reply discloses sums. A residual does too, to a server that varies ``coef``."""
        return bool(self.columns) or self.question.between_sites

    @property
    def takes_untagged_bits(self) -> bool:
        """Whether a client that cannot repeat the tag may answer."""
        return legacy.takes_untagged_bits(self.version)

    def checks(self) -> dict[str, bool]:
        """For keys that must agree with each other, whether they do."""
        outcome = self.question.outcome
        return {
            "outcome": outcome.summable or not self.columns,
            "entry": not self.question.entry or "entry" in outcome.optional_roles,
            "between-sites": outcome.has_means or not self.question.between_sites,
            "classes": len(outcome.classes) <= outcome.most_classes,
        }

    # On the wire.

    def to_config(self, slot: int) -> Fields:
        """The request for the site with this number."""
        return self._on_the_wire | {"slot": slot}

    @property
    def version(self) -> int:
        """The earliest protocol version that can express it."""
        return int(self._on_the_wire[VERSION_KEY])

    @cached_property
    def tag(self) -> str:
        """A digest that replies repeat, to show which request and feature list they answer."""
        return hashlib.blake2b(repr(self._on_the_wire).encode(), digest_size=8).hexdigest()

    @cached_property
    def size(self) -> int:
        """The bytes in the request's keys and values, a number counting as eight."""
        return sum(
            len(key) + (len(value) if isinstance(value, bytes | str) else 8)
            for key, value in self.to_config(0).items()
        )

    def header(self) -> Fields:
        """The keys that stand for its objects: the features and the question."""
        question = self.question
        optional: Fields = {
            "names": _json_list(self.features.names or ()),
            "outcome": question.outcome.wire_name,
            "classes": _json_list(question.outcome.classes),
            "adjust": _json_list(question.adjust),
            "unit": question.unit,
            "entry": question.entry,
            "between-sites": question.between_sites,
            "normalize": "" if question.normalize == PLAIN.normalize else question.normalize,
        }
        if optional["outcome"] == PLAIN.outcome.wire_name:
            del optional["outcome"]
        stated = {key: value for key, value in optional.items() if value}
        return {"kind": self.kind, "features": self.features.count, "step": self.step, **stated}

    @cached_property
    def _on_the_wire(self) -> Fields:
        fields = self.header() | self.model_dump(by_alias=True, exclude_defaults=True)
        return legacy.downgraded(fields) or {VERSION_KEY: VERSION} | dict(sorted(fields.items()))


class VoteRequest(Request):
    """Asks for a vote under a rule."""

    kind: ClassVar = "vote"

    rule: InstanceOf[Rule] = Field(exclude=True)
    seed: StrictInt = 0
    coef: Numbers = ()
    """Of ``columns``."""
    given: Positions = ()
    """Features to adjust for; each of them is tested given the others."""
    given_only: StrictBool = False
    """Whether to test those alone."""
    coverage: StrictBool = False
    """Under masking, whether to add up which features the sites could not test."""

    @property
    def classes(self) -> int:
        """The tests per feature: a rule that knows directions sets each class against the rest."""
        return self.question.outcome.tests(directed=self.rule.directed)

    @property
    def tests(self) -> int:
        """The entries of a payload."""
        features = len(self.given) if self.given_only else self.features.count
        return self.classes * features

    @property
    def involved(self) -> int:
        return super().involved + len(self.given)

    @property
    def takes_untagged_bits(self) -> bool:
        return self.rule.takes_any_bits or super().takes_untagged_bits

    @property
    def reply_sizes(self) -> tuple[int, ...]:
        return self.rule.payload_sizes(self.tests) + legacy_grades.sizes(self.rule, self.tests)

    def read(self, payload: Payload) -> Payload:
        """The payload in today's form, which is the only one that the rule knows."""
        payload = legacy_grades.upgraded(self.rule, payload, self.tests)
        self.rule.check(payload, self.tests)
        return payload

    @property
    def sends_means(self) -> bool:
        """Whether a reply has the site's means beside its payload."""
        return self.question.between_sites and self.step == 1

    @cached_property
    def covariates(self) -> list[int]:
        """The features that are adjusted for."""
        return self.features.made_from(self.question.adjust)

    @property
    def means_shape(self) -> tuple[int, int]:
        """Of a reply's ``Means.table``."""
        responses = len(self.question.outcome.contrasts)
        return 3 + len(self.covariates), self.features.count + responses

    def read_means(self, data: bytes) -> Means:
        """Raises ``ProtocolError`` if no site could have sent them."""
        return Means.from_bytes(data, self.means_shape, self.features.count, self.covariates)

    def checks(self) -> dict[str, bool]:
        question = self.question
        asked = {
            "adjust": question.adjust,
            "unit": question.unit,
            "entry": question.entry,
            "outcome": not question.outcome.summable,
            "refine_by": self.given,
        }
        return super().checks() | {
            **dict.fromkeys(self.rule.invalid_terms(), False),
            "kind": not any(asked.get(option) for option in self.rule.unsupported),
            "coef": len(self.coef) == len(self.columns),
            "given": bool(self.given) or not self.given_only,
        }

    def header(self) -> Fields:
        parameters = json.dumps(serialised_parameters(self.rule), separators=(",", ":"))
        rule: Fields = {"rule": self.rule.name, "level": self.rule.level, "parameters": parameters}
        return super().header() | rule


class SumsRequest(Request):
    """Asks for the means and cross-products of ``columns`` and the target."""

    kind: ClassVar = "sums"

    @property
    def needs_consent(self) -> bool:
        return True

    @property
    def responses(self) -> int:
        """The columns that stand for the target, which come last."""
        return 1

    @property
    def reply_sizes(self) -> tuple[int, ...]:
        return (Sums.size(len(self.columns) + self.responses - 1),)

    def read(self, payload: Payload) -> Sums:
        return Sums.from_bytes(payload, len(self.columns) + self.responses - 1)


class RankingSumsRequest(SumsRequest):
    """Asks for the sums that a ranked ballot comes from, which any outcome has.

    They are of ``columns`` and the target's working responses, given the covariates.
    """

    kind: ClassVar = "ranking-sums"

    @property
    def responses(self) -> int:
        return len(self.question.outcome.contrasts)

    def checks(self) -> dict[str, bool]:
        return super().checks() | {"outcome": self.responses > 0, "columns": bool(self.columns)}


class EffectsRequest(Request):
    """Asks for the derivatives of the likelihoods of ``columns``, each beside all of ``given``.

    There is a model for each of the outcome's contrasts, and within that for each column, unless
    they are fitted ``together``.
    """

    kind: ClassVar = "effects"

    given: Positions = ()
    """The covariates."""
    together: StrictBool = False
    narrow: StrictBool = False
    """Whether a site is to fit the outcome's narrower one, if its target allows."""
    models: Indices = ()
    """Those that are asked for. The opening round names none, and asks for all."""
    coef: Numbers = ()
    """For each of ``models`` in turn, of each of its terms. In an opening round, a guess."""
    sites: Annotated[StrictInt, Field(ge=0)] = 0
    """About how many are asked, where that decides which fit curves of their own; otherwise 1."""
    shared: Positions = ()
    """The numeric covariates, for the sites that cannot afford curves of their own."""
    knots: Numbers = ()
    """Each in turn, for each of ``shared``."""
    flags: Positions = ()
    """Two-valued covariates and levels, with which the shared splines may differ."""
    crossed: Annotated[StrictInt, Field(ge=0)] = 0
    """How many of the splines' terms, from the first, are multiplied by each of ``flags``."""
    correlation: Annotated[FiniteFloat, Field(ge=0, lt=1)] = 0.0
    """Of two rows of one unit."""
    inverse: Numbers = ()
    """For each of ``models``, that of its information on the features, which gives leverages."""

    @property
    def is_legacy(self) -> bool:
        """Whether it asks as protocol 3 did; see ``legacy.effects``."""
        return not self.sites

    @property
    def nuisance(self) -> int:
        """The terms of each model that stand for covariates."""
        return len(self._covariate_terms)

    @property
    def uncrossed(self) -> int:
        """Those of them that come before the products with ``flags``."""
        return self.nuisance - len(self.flags) * self.crossed

    @property
    def features_each(self) -> int:
        """Each model's other terms."""
        return len(self.columns) if self.together else 1

    @property
    def inverses(self) -> Floats:
        """``inverse``, of shape (models, features, features)."""
        return np.reshape(self.inverse, (-1, self.features_each, self.features_each))

    @property
    def all_models(self) -> int:
        return self._per_contrast * len(self.question.outcome.contrasts)

    @property
    def involved(self) -> int:
        return len(self.given) + self.features_each

    @cached_property
    def layout(self) -> Layout:
        units = bool(self.question.unit)
        least_squares = self.question.outcome.likelihood.quadratic
        return Layout(
            models=len(self.models) or self.all_models,
            terms=self.nuisance + self.features_each,
            columns=len(self.given) + len(self.columns),
            opening=not self.models,
            robust=units or (least_squares and not self.is_legacy),
            units=units,
            sliced=0 if self.knots else len(self.shared),
            omitted=legacy_effects.OMITTED if self.is_legacy else (),
        )

    @cached_property
    def terms(self) -> Ints:
        """Of shape (models, terms): the features in each asked model, the covariates first."""
        by_model = np.reshape(self.columns, (self._per_contrast, -1))
        own = by_model[self._asked % self._per_contrast]
        covariates = np.tile(np.array(self._covariate_terms, np.intp), (len(own), 1))
        return np.hstack([covariates, own])

    @property
    def contrasts(self) -> Ints:
        """Each asked model's."""
        return self._asked // self._per_contrast

    def place(self, column: int, contrast: int) -> tuple[int, int]:
        """The model and the term of an effect, from its positions in the lists."""
        if self.together:
            return contrast, self.nuisance + column
        return contrast * len(self.columns) + column, self.nuisance

    @property
    def reply_sizes(self) -> tuple[int, ...]:
        return (self.layout.size,)

    def to_bytes(self, sums: Mapping[str, object]) -> bytes:
        return self.layout.to_bytes(sums)

    def read(self, payload: Payload) -> EffectSums:
        return self.layout.from_bytes(payload)

    def checks(self) -> dict[str, bool]:
        if self.crossed > (len(self.shared) + len(self.knots) if self.knots else 0):
            return {"crossed": False}  # before any terms are laid out
        with_coef = self.layout.models if self.models or self.knots else 0
        lines = len(self.given if self.is_legacy else self.shared)
        return super().checks() | {
            "outcome": bool(self.question.outcome.contrasts),
            "columns": bool(self.columns),
            "given": set(self.given).isdisjoint(self.columns),
            "models": all(model < self.all_models for model in self.models),
            "coef": len(self.coef) == with_coef * self.layout.terms,
            "shared": set(self.shared) <= set(self.given) and not (self.is_legacy and self.shared),
            "knots": len(self.knots) == self.uncrossed - lines <= _MOST_KNOTS * lines,
            "flags": set(self.flags) <= set(self.given) - set(self.shared),
            "inverse": len(self.inverse) in (0, len(self.models) * self.features_each**2),
        }

    @property
    def _covariate_terms(self) -> tuple[int, ...]:
        """The feature behind each: the shared ones' lines, again for each knot, then the flags."""
        if self.is_legacy:
            return self.given
        splines = self.shared * (1 + len(self.knots) // max(len(self.shared), 1))
        return splines + self.flags * self.crossed

    @property
    def _per_contrast(self) -> int:
        return 1 if self.together else len(self.columns)

    @cached_property
    def _asked(self) -> Ints:
        return np.array(self.models, np.intp) if self.models else np.arange(self.all_models)


class RollCall(Request):
    """Asks for a site's name and, as one byte, whether it consents to sums. No data is read."""

    kind: ClassVar = "roll-call"

    features: InstanceOf[Features] = Field(default=Features(1), exclude=True)
    step: StrictInt = 0

    @property
    def reply_sizes(self) -> tuple[int, ...]:
        return (1,)

    def read(self, payload: Payload) -> bool:
        return payload != b"\0"


Round = VoteRequest | SumsRequest | RankingSumsRequest | EffectsRequest
"""The requests of a selection's stages."""


def _json_list(names: tuple[str, ...]) -> str:
    return json.dumps(names, separators=(",", ":")) if names else ""
