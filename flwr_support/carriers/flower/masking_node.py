"""A node's side of the one-shot vote under Flower's SecAgg+.

The stages arrive as our own query, so an app's train handlers never see them, and the vote is
masked in the call that computes it: no arrangement of mods can let it out in the clear.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, MessageType, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common import NDArrays, Scalar
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage

from flwr_support.errors import DataError
from flwr_support.protocol.messages import Reply
from flwr_support.stats.bits import unpack

FEWEST_MASKED = 3
"""Between two sites, either could subtract its own vote from the counts."""

MOST_SHARES = 101

# 0 and 1 quantise to 1 and 2 exactly, with weight 1, so the counts come back exact.
ENCODING = {
    Key.CLIPPING_RANGE: 1.0,
    Key.TARGET_RANGE: 2,
    Key.MAX_WEIGHT: 1.0,
    Key.MOD_RANGE: 2**32,
}


def is_masked(message: Message) -> bool:
    return RECORD_KEY_CONFIGS in message.content.config_records


def answer_stage(
    message: Message, context: Context, vote: Callable[[Mapping[str, Any]], Reply]
) -> RecordDict:
    """Answer one stage of SecAgg+. ``vote`` is called in the stage that collects the votes."""
    _check_terms(message.content.config_records[RECORD_KEY_CONFIGS])

    class Unpacked(NumPyClient):
        def fit(
            self, parameters: NDArrays, config: dict[str, Scalar]
        ) -> tuple[NDArrays, int, dict[str, Scalar]]:
            reply = vote(config)
            if reply.error is not None:
                raise DataError(reply.error)
            votes = unpack(reply.payload, int(config["features"]))
            return [votes.astype(np.float64)], 1, {}

    # Flower's mod acts on train messages only, and edits the record that it is given.
    inner = copy.deepcopy(message)
    inner.metadata.message_type = MessageType.TRAIN
    app = ClientApp(lambda context: Unpacked().to_client(), mods=[secaggplus_mod])
    return app(inner, context).content


def _check_terms(terms: ConfigRecord) -> None:
    """Refuse terms under which the masks would hide nothing, or cost without bound."""
    if terms.get(Key.STAGE) == Stage.SETUP:
        shares, threshold = terms.get(Key.SHARE_NUMBER), terms.get(Key.THRESHOLD)
        if not (
            isinstance(shares, int)
            and isinstance(threshold, int)
            and FEWEST_MASKED <= threshold <= shares <= MOST_SHARES
            and 2 * threshold > shares
            and all(terms.get(key) == value for key, value in ENCODING.items())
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
