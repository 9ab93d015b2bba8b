"""What a site is asked for a model and its validation, and what it sends.

A payload is a run of little-endian float64 arrays. A symmetric matrix is its upper triangle.
"""

import hashlib
import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field, FiniteFloat, PlainSerializer, TypeAdapter

from flwr_support.errors import ProtocolError
from flwr_support.protocol.requests import Numbers, Request
from flwr_support.rules.rule import Payload
from flwr_support.stats.matrix import Floats
from flwr_support.stats.models.cox import Cox
from flwr_support.stats.models.linalg import symmetric
from flwr_support.stats.models.moments import Moments
from flwr_support.stats.models.regression import Expansion, Kind, Regression
from flwr_support.stats.models.sums import MOST_ROWS
from flwr_support.stats.performance import summaries

Arrays = Mapping[str, Floats]
_Layout = Iterator[tuple[str, tuple[int, ...]]]

_LARGEST = 1e150  # so that sums over sites, and their squares, stay finite
_TOKEN_BYTES = 6  # which a double holds exactly


def token_of(name: str | int) -> int:
    """Stands for a site in a request, which all sites see."""
    digest = hashlib.blake2b(ascii(str(name)).encode(), digest_size=_TOKEN_BYTES).digest()
    return int.from_bytes(digest)


def _as_json(kind: Any) -> tuple[BeforeValidator, PlainSerializer]:
    """The annotations of a field that travels as a string of JSON."""
    adapter = TypeAdapter(kind)
    return (
        BeforeValidator(lambda text: adapter.validate_json(text) if type(text) is str else text),
        PlainSerializer(lambda value: adapter.dump_json(value).decode()),
    )


_Models = tuple[Regression, ...]
_Groups = tuple[tuple[int, ...], ...]


class ArraysRequest(Request):
    """One that is answered with named arrays."""

    varies_in_size: ClassVar = True

    @property
    def needs_consent(self) -> bool:
        return True

    @property
    def involved(self) -> int:
        return len(self.columns)

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """The models that its outcome may have; the usual one first."""
        outcome = self.question.outcome
        if isinstance(outcome.likelihood, Cox):
            return ("cox",)
        if outcome.likelihood.quadratic:
            return ("linear", "logistic")
        return ("logistic",) if outcome.summable else ("multinomial",)

    @property
    def contrasts(self) -> int:
        return len(self.question.outcome.contrasts)

    @abstractmethod
    def layout(self, so_far: Arrays) -> _Layout:
        """Each array's name and shape, in order. A shape may depend on the arrays before it."""

    @abstractmethod
    def is_possible(self, arrays: Arrays) -> bool:
        """Whether they pass the checks that those of real rows would."""

    def checks(self) -> dict[str, bool]:
        return super().checks() | {"outcome": self.contrasts > 0}

    def to_bytes(self, values: Mapping[str, Any]) -> bytes:
        arrays: dict[str, Floats] = {}
        for name, shape in self.layout(arrays):
            arrays[name] = np.array(values[name], "<f8").reshape(shape)
        return b"".join(array.tobytes() for array in arrays.values())

    def read(self, payload: Payload) -> Arrays:
        wrong_length = ProtocolError(f"wrong length: {len(payload)} bytes of sums")
        if len(payload) % 8:
            raise wrong_length
        values = np.frombuffer(bytes(payload), "<f8")
        if not (np.abs(values) <= _LARGEST).all():
            raise ProtocolError("non-finite sums, or ones too large to add up")
        arrays: dict[str, Floats] = {}
        for name, shape in self.layout(arrays):
            if len(values) < math.prod(shape):
                raise wrong_length
            part, values = np.split(values, [math.prod(shape)])
            arrays[name] = part.reshape(shape)
        if len(values):
            raise wrong_length
        if not self.is_possible(arrays):
            raise ProtocolError("impossible sums: no rows could have given them")
        return arrays


class MomentsRequest(ArraysRequest):
    """Asks for a site's ``Moments`` of ``columns``. Its responses are those of the ranked vote.

    With them go the site's token, its events, its target's values if it has at most two, and which
    columns its ``min_cell`` withholds. Those count as missing.
    """

    kind: ClassVar = "moments"

    @property
    def reply_sizes(self) -> tuple[int, ...]:
        width = 2 * len(self.columns) + self.contrasts
        return (8 * (6 + 2 * width + _triangle(width)),)

    def layout(self, so_far: Arrays) -> _Layout:
        yield from dict.fromkeys(("token", "rows", "events", "two_valued"), ()).items()
        yield "values", (2,)
        yield from dict.fromkeys(("withheld", "missing"), (len(self.columns),)).items()
        gaps = np.count_nonzero((so_far["missing"] > 0) & (so_far["missing"] < so_far["rows"]))
        width = len(self.columns) + int(gaps) + self.contrasts
        yield "means", (width,)
        yield "products", (_triangle(width),)

    def is_possible(self, arrays: Arrays) -> bool:
        counts = np.append(arrays["missing"], arrays["events"])
        return bool(
            _is_size(arrays["rows"])
            and 0 <= arrays["token"] < 256**_TOKEN_BYTES
            and ((counts >= 0) & (counts <= arrays["rows"])).all()
            and (np.diag(symmetric(arrays["products"])) >= 0).all()
        )

    @staticmethod
    def moments(arrays: Arrays) -> Moments:
        products = symmetric(arrays["products"])
        return Moments(int(arrays["rows"]), arrays["missing"], arrays["means"], products)


class ModelsRequest(ArraysRequest):
    """One about some models, whose features are all among ``columns``."""

    models: Annotated[_Models, *_as_json(_Models)]
    held_out: Annotated[_Groups, *_as_json(_Groups)]
    """For each model, the tokens of the sites that have no part in it."""
    positive: FiniteFloat = 1.0
    """The target's value that a logistic model counts as 1."""

    def checks(self) -> dict[str, bool]:
        fit = all(
            model.kind == self.models[0].kind
            and model.kind in self.kinds
            and len(model.coef) == self.contrasts
            and set(model.columns) <= set(self.columns)
            for model in self.models
        )
        return super().checks() | {
            "models": fit and bool(self.models),
            "held-out": len(self.held_out) == len(self.models),
        }


class StepRequest(ModelsRequest):
    """Asks for the ``Expansion`` of each model, which is zeros from a site that is held out."""

    kind: ClassVar = "newton-step"

    @property
    def reply_sizes(self) -> tuple[int, ...]:
        return (8 * sum(math.prod(shape) for _, shape in self.layout({})),)

    def layout(self, so_far: Arrays) -> _Layout:
        for number, model in enumerate(self.models):
            size = np.size(model.coef)
            yield f"value_{number}", ()
            yield f"gradient_{number}", (size,)
            yield f"information_{number}", (_triangle(size),)

    def is_possible(self, arrays: Arrays) -> bool:
        return all(arrays[f"value_{number}"] <= 0 for number in range(len(self.models)))

    @staticmethod
    def expansion(arrays: Arrays, number: int) -> Expansion:
        information = symmetric(arrays[f"information_{number}"])
        return Expansion(
            float(arrays[f"value_{number}"]), arrays[f"gradient_{number}"], information
        )


class ScoreRequest(ModelsRequest):
    """Asks for a ``Summary`` of the model that holds the site out; for nothing, if none does."""

    kind: ClassVar = "score"

    centres: Numbers
    spread: Annotated[FiniteFloat, Field(gt=0)]

    @property
    def grid(self) -> summaries.Grid:
        return summaries.Grid(np.array(self.centres), self.spread)

    @property
    def reply_sizes(self) -> tuple[int, ...]:
        return (8 * (1 + sum(map(math.prod, summaries.shapes(self.contrasts).values()))),)

    def layout(self, so_far: Arrays) -> _Layout:
        yield "scored", ()
        if so_far["scored"]:
            yield from summaries.shapes(self.contrasts).items()

    def is_possible(self, arrays: Arrays) -> bool:
        if not arrays["scored"]:
            return True
        score, *sizes = arrays["own"]
        is_linear = self.models[0].kind == "linear"
        counts = arrays["histogram"][:, : 1 if is_linear else 2]
        return bool(
            _is_size(arrays["rows"])
            and (is_linear or score >= 0)
            and score <= 1
            and min(*sizes, counts.min(), arrays["design_effect"], *arrays["powers"][:2]) >= 0
        )

    def checks(self) -> dict[str, bool]:
        return super().checks() | {"centres": len(self.centres) == self.contrasts}


def _triangle(width: int) -> int:
    return width * (width + 1) // 2


def _is_size(rows: Floats) -> bool:
    return bool(1 <= rows <= MOST_ROWS and rows % 1 == 0)
