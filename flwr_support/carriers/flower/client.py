"""The client for Flower's classic API, and the guard that every node answers through."""

from collections.abc import Callable, Mapping
from logging import ERROR
from typing import Any

import numpy as np
from flwr.client import NumPyClient
from flwr.common import NDArrays, Scalar, log

from flwr_support.base.checks import whole_number
from flwr_support.base.wording import printable
from flwr_support.carriers.flower import wire
from flwr_support.data.dataset import ArraySource, Source
from flwr_support.data.frames import is_frame
from flwr_support.errors import DataError, ProtocolError
from flwr_support.protocol.messages import Reply, Request
from flwr_support.protocol.policy import SitePolicy
from flwr_support.protocol.site import Site, Voter


class SupportClient(NumPyClient):
    """A site, as a classic Flower client.

    Parameters
    ----------
    X : array, sparse matrix or data frame of shape (rows, features)
        A frame is aligned to the server's feature names; anything else must be in their order.
    y : array of shape (rows,)
    policy : SitePolicy, optional
        What this site will answer. By default, votes but no sums.
    site_id : int, optional
        A number that no other site has, such as the partition id. With it, votes on coarse data
        (a yes/no target, say) repeat from run to run, though Flower's node ids do not.

    Examples
    --------
    >>> def client_fn(context):
    ...     X, y = load_my_rows(context)
    ...     return SupportClient(X, y).to_client()
    """

    def __init__(
        self, X: Any, y: Any, *, policy: SitePolicy | None = None, site_id: int | None = None
    ) -> None:
        self._site = Site(source_of(X, y), policy or SitePolicy())
        self._slot = None if site_id is None else whole_number("site_id", site_id, least=0)

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        """Answer the request in ``config``. The example count is always 1."""
        reply = respond(lambda: self._site, config, slot=self._slot)
        arrays: NDArrays = [] if reply.error else [np.frombuffer(reply.payload, dtype=np.uint8)]
        return arrays, 1, wire.reply_metrics(reply)


def source_of(X: Any, y: Any) -> Source:
    if not is_frame(X):
        return ArraySource(X, y)
    from flwr_support.tables.source import FrameSource

    return FrameSource(X, y)


def respond(
    site: Callable[[], Voter], config: Mapping[str, Any], *, slot: int | None, masked: bool = False
) -> Reply:
    """Answer a request. Flower would send an exception's text to the server, so none escapes."""
    try:
        request, given_slot = Request.from_config(config)
        return site().answer(request, given_slot if slot is None else slot, masked=masked)
    except Exception as error:  # noqa: BLE001 - any exception's text may quote a cell
        return refusal(error)


def refusal(error: Exception) -> Reply:
    """Log the whole error on the node, and reply with the part that may leave it."""
    expected = isinstance(error, DataError | ProtocolError)
    log(ERROR, "No vote: %s", printable(str(error)), exc_info=None if expected else error)
    if isinstance(error, DataError):
        return Reply(error=error.public)
    if isinstance(error, ProtocolError):
        return Reply(error=str(error))
    return Reply(error=f"it raised {type(error).__name__}; the node's log has the details")
