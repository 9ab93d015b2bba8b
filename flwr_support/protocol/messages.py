"""What the coordinator and the sites say to each other."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from flwr_support.base.wording import listing
from flwr_support.data.features import Features
from flwr_support.errors import ProtocolError
from flwr_support.stats.bits import packed_size
from flwr_support.stats.sums import Sums

VERSION = 1
NO_REPLY = "no reply before the deadline"

Scalar = bool | bytes | float | int | str
_T = TypeVar("_T")


@dataclass(frozen=True, kw_only=True)
class Request:
    """One round's question. ``kind`` is a rule ('paper', 'median', 'sign') or 'sums'."""

    kind: str
    features: Features
    step: int = 1
    seed: int = 0
    level: float = 0.5
    lam: float = 0.0
    standardize: bool = False
    columns: tuple[int, ...] = ()
    """The candidates to sum over, or the columns of the model whose residual is voted on."""
    coef: tuple[float, ...] = ()

    @property
    def refines(self) -> bool:
        """Whether this goes beyond the one-shot vote, and so needs the site's consent."""
        return self.kind == "sums" or bool(self.columns)

    @property
    def reply_size(self) -> int:
        """The bytes in a valid reply's payload."""
        if self.kind == "sums":
            return Sums.size(len(self.columns))
        return packed_size(self.features.count)

    @cached_property
    def tag(self) -> str:
        """A digest that replies repeat, to show which request and feature list they answer."""
        return hashlib.blake2b(repr(self._fields).encode(), digest_size=8).hexdigest()

    @cached_property
    def size(self) -> int:
        """The bytes in the request's keys and values, a number counting as eight."""
        return sum(
            len(key) + (len(value) if isinstance(value, bytes | str) else 8)
            for key, value in self.to_config(0).items()
        )

    def to_config(self, slot: int) -> dict[str, Scalar]:
        """The request as scalars that every Flower record accepts. ``slot`` numbers the site."""
        return {**self._fields, "slot": slot}

    @cached_property
    def _fields(self) -> dict[str, Scalar]:
        names = self.features.names
        return {
            "support-vote": VERSION,
            "kind": self.kind,
            "features": self.features.count,
            "names": "" if names is None else json.dumps(names, separators=(",", ":")),
            "step": self.step,
            "seed": self.seed,
            "level": self.level,
            "lam": self.lam,
            "standardize": self.standardize,
            "columns": np.array(self.columns, dtype="<u4").tobytes(),
            "coef": np.array(self.coef, dtype="<f8").tobytes(),
        }

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> tuple["Request", int]:
        """The request and the slot. Raises ``ProtocolError`` on anything malformed."""
        if config.get("support-vote") != VERSION:
            raise ProtocolError(
                f"not a support-vote request of protocol version {VERSION}; run SupportVote on "
                "the server, with the same flwr-support version as the sites"
            )
        count, names = _field(config, "features", int), _field(config, "names", str)
        try:
            request = cls(
                kind=_field(config, "kind", str),
                features=Features.of(json.loads(names) if names else count),
                step=_field(config, "step", int),
                seed=_field(config, "seed", int),
                level=_field(config, "level", float),
                lam=_field(config, "lam", float),
                standardize=_field(config, "standardize", bool),
                columns=tuple(np.frombuffer(_field(config, "columns", bytes), "<u4").tolist()),
                coef=tuple(np.frombuffer(_field(config, "coef", bytes), "<f8").tolist()),
            )
        except (ValueError, RecursionError) as error:
            raise ProtocolError(f"malformed request: {error}") from error
        checks = {
            "kind": request.kind in ("paper", "median", "sign", "sums"),
            "names": request.features.count == count,
            "level": 1e-300 < request.level < 1,
            "lam": request.kind != "paper" or 0 < request.lam < math.inf,
            "columns": all(column < count for column in request.columns),
            "coef": len(request.coef) == (0 if request.kind == "sums" else len(request.columns))
            and all(map(math.isfinite, request.coef)),
        }
        if wrong := [name for name, passed in checks.items() if not passed]:
            raise ProtocolError(f"malformed request: invalid {listing(wrong)}")
        return request, _field(config, "slot", int)


@dataclass(frozen=True)
class Reply:
    """A site's payload, or the reason why there is none."""

    payload: bytes = b""
    tag: str | None = None
    """None only from a plain ``NumPyClient``, which knows nothing of tags."""
    error: str | None = None
    wire_size: int | None = None
    """The payload's size as it travelled, where that was not packed."""


def _field(config: Mapping[str, Any], key: str, kind: type[_T]) -> _T:
    value = config.get(key)
    if not isinstance(value, kind):
        raise ProtocolError(f"the request's '{key}' is missing or not of type {kind.__name__}")
    return value
