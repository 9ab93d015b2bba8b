"""A node's side of the one-shot vote under Flower's SecAgg+.

The stages arrive as our own query, so an app's train handlers never see them, and the vote is
masked in the call that computes it: no permutation of mods can let it out in the clear.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, MessageType, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common import NDArrays, Scalar
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage

from flwr_support.errors import DataError
from flwr_support.protocol.parsing import OwnRules, from_config
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import VoteRequest
from flwr_support.rules import RULES
from flwr_support.stats.bits import unpack
from flwr_support.transports.flower import wire
from flwr_support.transports.flower.masking import FEWEST_MASKED, MOST_SHARES, masking_failure

MODULUS = 2**32


def encoding(largest: int) -> dict[str, Any]:
    """The terms under which whole numbers within +-``largest`` add up exactly."""
    return {
        Key.CLIPPING_RANGE: float(largest),
        Key.TARGET_RANGE: 2 * largest,
        Key.MAX_WEIGHT: 1.0,
        Key.MOD_RANGE: MODULUS,
    }


def answer_stage(
    message: Message,
    context: Context,
    name: str | int | None,
    vote: Callable[[Mapping[str, Any]], Reply],
    rules: OwnRules = (),
) -> RecordDict:
    """Answer one stage of SecAgg+. ``vote`` is called in the stage that collects the votes."""
    if RECORD_KEY_CONFIGS not in message.content.config_records:
        raise masking_failure("the message is neither a plain request nor a stage known here")
    _check_terms(message.content.config_records[RECORD_KEY_CONFIGS], rules)
    reply = Reply(site=name)

    class Unpacked(NumPyClient):
        def fit(
            self, parameters: NDArrays, config: dict[str, Scalar]
        ) -> tuple[NDArrays, int, dict[str, Scalar]]:
            nonlocal reply
            if (reply := vote(config)).error is not None:
                raise _RefusedError
            return [_addends(from_config(config, rules)[0], reply)], 1, {}

    # Flower's mod acts on train messages only, and edits the record that it is given.
    inner = copy.deepcopy(message)
    inner.metadata.message_type = MessageType.TRAIN
    app = ClientApp(lambda context: Unpacked().to_client(), mods=[secaggplus_mod])
    try:
        # Only the stage's own record leaves. Whatever else the mod returns may hold the bare vote.
        stage = app(inner, context).content.config_records[RECORD_KEY_CONFIGS]
    except _RefusedError:
        return wire.reply_content(reply)
    # What a reply says of the site as a whole goes in the clear, and nothing on any feature.
    # The directions of the censoring are blanked, which makes the server assume the worst.
    blank = bytes(len(reply.censoring))
    content = wire.reply_content(replace(reply, payload=b"", untested=b"", censoring=blank))
    content[RECORD_KEY_CONFIGS] = stage
    return content


class _RefusedError(Exception):
    """Leaves Flower's mod without a vector."""


def _addends(request: object, reply: Reply) -> Any:
    if not isinstance(request, VoteRequest):
        raise DataError("refused: only a vote can be masked")
    parts = [request.rule.addends(request.read(reply.payload), request.tests)]
    if request.coverage:
        count = request.features.count
        parts.append(unpack(reply.untested or bytes(count), count).astype(np.intp))
    return np.concatenate(parts).astype(np.float64)


def _check_terms(terms: ConfigRecord, own: OwnRules) -> None:
    """Refuse terms under which the masks would hide nothing, or cost without bound."""
    if terms.get(Key.STAGE) == Stage.SETUP:
        shares, threshold = terms.get(Key.SHARE_NUMBER), terms.get(Key.THRESHOLD)
        encodings = [encoding(rule.largest_addend) for rule in (*RULES.values(), *own)]
        if not (
            isinstance(shares, int)
            and isinstance(threshold, int)
            and FEWEST_MASKED <= threshold <= shares <= MOST_SHARES
            and 2 * threshold > shares
            and {key: terms.get(key) for key in encodings[0]} in encodings
        ):
            raise DataError("refused: these SecAgg+ terms would not hide this site's vote")
    elif terms.get(Key.STAGE) == Stage.UNMASK:
        active, dead = terms.get(Key.ACTIVE_NODE_ID_LIST), terms.get(Key.DEAD_NODE_ID_LIST)
        if (
            not isinstance(active, list)
            or not isinstance(dead, list)
            or len({*active, *dead}) < len(active) + len(dead)
        ):
            raise DataError("refused: these key shares would unmask a single site's vote")
