"""Requests and replies in Flower's containers. Nothing that a node sends is trusted."""

import io
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common import Code, FitRes
from numpy.typing import NDArray

from flwr_support.errors import ProtocolError
from flwr_support.protocol.keys import VERSION, Scalar
from flwr_support.protocol.replies import LONGEST_NAME, Reply
from flwr_support.protocol.requests import Request, VoteRequest
from flwr_support.stats.bits import pack

ACTION = "support_vote"
MESSAGE_TYPE = f"query.{ACTION}"
RECORD = "support-vote"

_EXTRAS = {
    "sits_out": bool,
    "untested": bytes,
    "means": bytes,
    "coding": str,
    "fingerprint": str,
    "seal": str,
    "approximate": bool,
    "dependence": int,
    "unit_sizes": bytes,
    "remarks": str,
    "gap": int,
    "censoring": bytes,
}
_NUMBERS = ("|u1", "|i1", "<i4", "<i8", "<f4", "<f8")
"""In which a client that chooses its own bits may also send them, as 0 and 1."""
_LONGEST_NPY_HEADER = 256
_NPY_HEADER = re.compile(
    rb"\{'descr': '([<>|]\w+)', 'fortran_order': (?:True|False), 'shape': \(([\d, ]*)\), \} *\n"
)


def request_content(request: Request, slot: int) -> RecordDict:
    return RecordDict({RECORD: ConfigRecord(dict(request.to_config(slot)))})


def reply_content(reply: Reply) -> RecordDict:
    fields = reply_metrics(reply) | ({} if reply.error else {"payload": bytes(reply.payload)})
    return RecordDict({RECORD: ConfigRecord(dict(fields))})


def reply_metrics(reply: Reply) -> dict[str, Scalar]:
    """All but the payload. Servers of earlier releases pass over the keys that they do not know."""
    metrics: dict[str, Scalar] = {"error": reply.error} if reply.error else {"tag": reply.tag or ""}
    metrics["protocol"] = VERSION
    metrics |= {name: value for name in _EXTRAS if (value := getattr(reply, name))}
    return metrics if reply.site is None else metrics | {"site": reply.site}


def message_error(message: Message) -> str | None:
    """Why the message holds no answer, if it says so."""
    if message.has_error():
        return f"error {message.error.code}: {last_line(message.error.reason or '')}"
    record = message.content.config_records.get(RECORD)
    return _reason(record["error"]) if record is not None and "error" in record else None


def from_message(message: Message, *, masked: bool = False) -> Reply:
    """With ``masked``, a payload is not looked for."""
    record: Mapping[str, Any] = (
        {} if message.has_error() else message.content.config_records.get(RECORD, {})
    )
    if (error := message_error(message)) is not None or masked:
        return replace(Reply(error=error, **_extras(record)), outdated="protocol" not in record)
    payload, tag = record.get("payload"), record.get("tag")
    if not isinstance(payload, bytes) or not isinstance(tag, str):
        wrong = f"wrong type: expected a '{RECORD}' record with a payload and a tag"
        return Reply(error=wrong, **_extras(record))
    return Reply(payload, tag, **_extras(record))


def from_fit_res(result: FitRes, request: Request) -> Reply:
    """Accept packed bytes from ``SupportClient``, or booleans from any ``NumPyClient``."""
    if result.status.code != Code.OK:
        return Reply(error=f"{result.status.code.name}: {last_line(result.status.message)}")
    tensors, tag, extras = (
        result.parameters.tensors,
        result.metrics.get("tag"),
        _extras(result.metrics),
    )
    if not tensors and "error" in result.metrics:
        return Reply(error=_reason(result.metrics["error"]), **extras)
    tag = tag if tag is None or isinstance(tag, str) else ""
    try:
        if len(tensors) != 1:
            raise ProtocolError(f"wrong length: {len(tensors)} arrays instead of one")
        vote = request if isinstance(request, VoteRequest) else None
        if tag is None and not request.takes_untagged_bits:
            raise ProtocolError(
                "wrong type: without the request's tag, it may answer another question; for "
                "bits of a client's own choice, use rule='majority'"
            )
        extras["foreign"] = tag is None
        sizes = request.reply_sizes
        if request.varies_in_size:
            sizes = (min(max(len(tensors[0]) - len(_usual_header("|u1", 0)), 0), *sizes),)
        shapes = [("|u1", size) for size in sizes]
        if vote and not vote.rule.tells_evidence:
            types = _NUMBERS if vote.rule.takes_any_bits else ()
            shapes += [(dtype, vote.tests) for dtype in ("|b1", *types)]
        array = read_vector(tensors[0], *shapes)
        if array.dtype == np.uint8 and len(array) in sizes:
            return Reply(array.data, tag, **extras)
        values = array.view(np.uint8) if array.dtype == np.bool_ else array
        if not ((values == 0) | (values == 1)).all():
            raise ProtocolError("wrong values: booleans other than 0 and 1")
        return Reply(pack(values == 1), tag, wire_size=array.nbytes, **extras)
    except ProtocolError as error:
        return Reply(error=str(error), **extras)


def _extras(record: Mapping[str, Any]) -> dict[str, Any]:
    """Whatever a reply validly says beside its payload."""
    extras = {
        name: record[name] for name, kind in _EXTRAS.items() if type(record.get(name)) is kind
    }
    extras["outdated"] = "tag" in record and "protocol" not in record
    if type(record.get("protocol")) is int:
        extras["protocol"] = record["protocol"]
    site = record.get("site")
    if type(site) is int or (type(site) is str and 0 < len(site) <= LONGEST_NAME):
        extras["site"] = site
    return extras


def read_vector(data: object, *shapes: tuple[str, int]) -> NDArray[Any]:
    """Decode a .npy vector that has one of the given types, each with its length.

    ``numpy.load`` would allocate whatever the header claims.
    """
    if not isinstance(data, bytes):
        raise ProtocolError("wrong type: the array is not bytes")
    for dtype, length in shapes:
        header = _usual_header(dtype, length)
        if len(data) == len(header) + length * np.dtype(dtype).itemsize and data.startswith(header):
            return np.frombuffer(data, dtype, offset=len(header))
    expected = " or ".join(f"{length} {np.dtype(dtype)}" for dtype, length in shapes)
    if found := _NPY_HEADER.search(data[:_LONGEST_NPY_HEADER]):
        dtype, shape = found[1].decode(), found[2].decode()
        if dtype not in dict(shapes):
            raise ProtocolError(f"wrong type: {dtype} values; expected {expected}")
        if (dtype, shape) not in ((kind, f"{length},") for kind, length in shapes):
            raise ProtocolError(f"wrong length: shape ({shape}); expected {expected}")
    raise ProtocolError(f"undecodable or oversized: {len(data):,} bytes; expected {expected}")


def once_each(replies: Iterable[tuple[str, Reply]]) -> Iterable[tuple[str, Reply]]:
    """Set aside a node whose replies differ, so that their order cannot matter."""
    first: dict[str, Reply] = {}
    for node, reply in replies:
        if first.setdefault(node, reply) != reply:
            first[node] = Reply(error="it sent replies that contradict each other")
    return first.items()


def last_line(text: str) -> str:
    """The end of a traceback, which is where its cause stands."""
    lines = text[-1000:].strip().splitlines()
    return lines[-1] if lines else "no reason given"


def _reason(value: object) -> str:
    return value if isinstance(value, str) and value else "it reported an error"


@lru_cache(maxsize=16)
def _usual_header(dtype: str, length: int) -> bytes:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": dtype, "fortran_order": False, "shape": (length,)}
    )
    return header.getvalue()
