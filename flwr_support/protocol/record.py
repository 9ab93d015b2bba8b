"""A site's own record of what it was asked and what it sent."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from flwr_support.base.atomic import PathLike
from flwr_support.errors import DataError
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import Request
from flwr_support.protocol.serialising import serialiser_of

_POSITIONS = ("columns", "given", "earlier")


def append_entry(
    path: PathLike, about: dict[str, object], request: Request | None, reply: Reply
) -> None:
    """Append one line of JSON. If that fails, the reply must not leave."""
    entry = {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        **{key: value for key, value in about.items() if value not in (None, "")},
        "request": None if request is None else describe_request(request),
        "sent": describe_reply(request, reply),
    }
    try:
        file = Path(path).expanduser()
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("a", encoding="utf-8") as log:
            log.write(json.dumps(entry) + "\n")
    except OSError as error:
        raise DataError(
            f"cannot write the site's record {path}: {error.strerror}; set another log-path",
            public="it could not write its own record; the node's log says why",
        ) from error


def describe_request(request: Request) -> dict[str, Any]:
    """As on the wire, but with lists written out, features by name, and nothing that is empty."""
    entry: dict[str, Any] = request.to_config(0)
    for key, value in entry.items():
        if isinstance(value, bytes):
            entry[key] = getattr(request, key.replace("-", "_"), ())
    for key in entry.keys() & _POSITIONS:
        entry[key] = [request.features.labels[j] for j in entry[key]]
    entry["names"] = request.features.names
    entry["outcome"] = request.question.outcome.wire_name
    entry["classes"] = request.question.outcome.classes
    entry["adjust"] = request.question.adjust
    return {key: value for key, value in entry.items() if value}


def describe_reply(request: Request | None, reply: Reply) -> dict[str, Any]:
    """Everything in a reply, with the payload decoded."""
    if reply.error is not None or request is None:
        return {"refusal": reply.error}
    sealed = {"table_seal": reply.seal} if reply.seal else {}
    return sealed | serialiser_of(request).serialise(reply)
