"""Several requests in one round, since by files each round is a day of e-mail.

A site admits, answers or refuses each part as if it had come alone. The payload is a line of JSON,
which has each part's length or refusal, and then the parts' payloads.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar

from pydantic import Field, InstanceOf, StrictBool, StrictInt, StrictStr, TypeAdapter

from flwr_support.errors import DataError, ProtocolError
from flwr_support.protocol.keys import Fields
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import Request
from flwr_support.rules.rule import Payload

_LONGEST_ENTRY = 4096  # bytes of the line of JSON, for each part
_LONGEST_REASON = 300  # characters, which stay within that even if each is escaped

_ENTRIES = TypeAdapter(
    list[tuple[Annotated[StrictInt, Field(ge=0)], StrictStr | None, StrictBool, StrictStr]]
)
"""For each part: its payload's length, any refusal, whether the site sits out, and its coding."""


class Bundle(Request):
    """Asks for a reply to each of ``parts``, which have its features and its question."""

    kind: ClassVar = "bundle"
    varies_in_size: ClassVar = True

    parts: tuple[InstanceOf[Request], ...] = Field(exclude=True, min_length=1)

    @property
    def summed(self) -> tuple[int, ...]:
        return tuple(feature for part in self.parts for feature in part.summed)

    @property
    def needs_consent(self) -> bool:
        return any(part.needs_consent for part in self.parts)

    @property
    def reply_sizes(self) -> tuple[int, ...]:
        return (sum(_LONGEST_ENTRY + max(part.reply_sizes) for part in self.parts),)

    def checks(self) -> dict[str, bool]:
        alike = all(
            (part.features, part.question) == (self.features, self.question) for part in self.parts
        )
        return super().checks() | {"parts": alike}

    def header(self) -> Fields:
        parts = [_as_json(part.to_config(0)) for part in self.parts]
        return super().header() | {"parts": json.dumps(parts, separators=(",", ":"))}

    def answered_by(self, answer: Callable[[Request], Reply]) -> Reply:
        """A site's reply. Raises the first refusal if it refuses every part."""
        replies = []
        refusals = []
        for part in self.parts:
            try:
                replies.append(answer(part))
            except DataError as error:
                refusals.append(error)
                replies.append(Reply.of_error(error))
        if len(refusals) == len(self.parts):
            raise refusals[0]
        return self.joined(replies)

    def joined(self, replies: Sequence[Reply]) -> Reply:
        """The inverse of ``read``."""
        entries = [
            [len(one.payload), one.error and one.error[:_LONGEST_REASON], one.sits_out, one.coding]
            for one in replies
        ]
        payload = b"".join([json.dumps(entries).encode(), b"\n", *(r.payload for r in replies)])
        return Reply(payload, self.tag, seal=max(one.seal for one in replies))

    def read(self, payload: Payload) -> list[Reply]:
        """Each part's reply, whose own payload is yet to be checked."""
        line = bytes(payload[: _LONGEST_ENTRY * len(self.parts)]).partition(b"\n")[0]
        rest = memoryview(payload)[len(line) + 1 :]
        try:
            entries = _ENTRIES.validate_json(line)
        except ValueError:
            entries = []
        if len(entries) != len(self.parts) or sum(entry[0] for entry in entries) != len(rest):
            raise ProtocolError(
                "wrong length: it does not hold a reply to each part of the request"
            )
        replies = []
        for part, (length, error, sits_out, coding) in zip(self.parts, entries, strict=True):
            replies.append(Reply(rest[:length], part.tag, error, sits_out, coding=coding))
            rest = rest[length:]
        return replies

    def reply_to(self, part: Request, reply: Reply) -> Reply:
        """What a site would have said to one part alone."""
        if reply.error is not None or reply.tag != self.tag:
            return reply
        try:
            own = self.read(reply.payload)[[one.tag for one in self.parts].index(part.tag)]
        except ProtocolError as error:
            return replace(reply, error=str(error))
        return replace(own, site=reply.site, seal=reply.seal, protocol=reply.protocol)


def part_configs(text: object, names: str) -> list[dict[str, Any]]:
    """Each part as it would have come alone, from a bundle's keys 'parts' and 'names'."""
    configs = []
    for part in json.loads(str(text)):
        config = dict(part) | {"names": names}
        for key, value in config.items():
            if isinstance(value, list):
                config[key] = bytes.fromhex(*value)
        configs.append(config)
    return configs


def _as_json(config: Fields) -> dict[str, object]:
    """Without the features' names, and with bytes as a list of one hexadecimal string."""
    return {
        key: [value.hex()] if isinstance(value, bytes) else value
        for key, value in config.items()
        if key != "names"
    }
