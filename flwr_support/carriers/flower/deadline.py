"""One deadline for a classic round.

Flower's ``round_timeout`` runs per message, from when one of a few worker threads sends it, and
a failure comes back without its client. Proxies that share a ``SharedRound`` fix both.
"""

import copy
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

from flwr.app import Message
from flwr.common import Code, FitIns, FitRes, Parameters, Status
from flwr.server.client_proxy import ClientProxy
from flwr.serverapp import Grid

from flwr_support.carriers.flower.exchange import GRACE, exchange, is_simulated
from flwr_support.carriers.flower.wire import last_line, message_error
from flwr_support.errors import ProtocolError
from flwr_support.protocol.replies import NO_REPLY

_IN_FLIGHT = 32
_PATIENCE = 0.5  # seconds without a reply before one more request goes out regardless


class SharedRound:
    """Sends every request when Flower asks for the first reply."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._deadline: float | None = None
        self._lock = threading.Lock()
        self._slots = threading.Semaphore(_IN_FLIGHT)
        self._calls: dict[str, tuple[ClientProxy, FitIns, Future[FitRes]]] = {}

    def enrol(self, proxy: ClientProxy, ins: FitIns) -> tuple[ClientProxy, FitIns]:
        self._calls[proxy.cid] = proxy, ins, Future()
        return _RoundProxy(proxy, self), ins

    def result(self, cid: str, timeout: float | None, group_id: int | None) -> FitRes:
        """A client's result, or one whose metrics say why there is none."""
        with self._lock:
            if self._deadline is None:
                self._deadline = time.monotonic() + min(self._timeout, timeout or self._timeout)
                threading.Thread(target=self._send_all, args=[group_id], daemon=True).start()
        proxy, _, future = self._calls[cid]
        try:
            return future.result(self._remaining(GRACE if _is_deployed(proxy) else 0.0))
        except TimeoutError:
            return _failure(NO_REPLY)

    def _remaining(self, grace: float = 0.0) -> float:
        return max(0.0, (self._deadline or 0.0) + grace - time.monotonic())

    def _send_all(self, group_id: int | None) -> None:
        for call in self._calls.values():
            self._slots.acquire(timeout=_PATIENCE)
            if not self._remaining():
                return
            threading.Thread(target=self._send, args=[*call, group_id], daemon=True).start()

    def _send(
        self, proxy: ClientProxy, ins: FitIns, future: Future[FitRes], group_id: int | None
    ) -> None:
        try:
            if _is_deployed(proxy):
                proxy = _Courier.serving(proxy, self._remaining(), len(self._calls))
            future.set_result(proxy.fit(ins, self._remaining() + _PATIENCE, group_id))
        except Exception as error:  # noqa: BLE001 - whatever one client causes is its failure
            future.set_result(_failure(last_line(str(error))))
        finally:
            self._slots.release()


class _Courier:
    """Stands in for a proxy's grid, which would hide a rejected push and skip the last pull."""

    def __init__(self, grid: Grid, timeout: float, sharing: int) -> None:
        self._grid, self._timeout, self._sharing = grid, timeout, sharing

    @classmethod
    def serving(cls, proxy: Any, timeout: float, sharing: int) -> Any:
        """A copy of the proxy that sends through a courier."""
        served = copy.copy(proxy)
        served.grid = cls(proxy.grid, timeout, sharing)
        return served

    def send_and_receive(self, messages: Sequence[Message]) -> list[Message]:
        for _, reply in exchange(self._grid, messages, self._timeout, sharing=self._sharing):
            if (error := message_error(reply)) is not None:
                raise ProtocolError(error)
            return [reply]
        raise ProtocolError(NO_REPLY)


class _RoundProxy(ClientProxy):
    """Stands in for a proxy; only ``fit`` differs."""

    def __init__(self, proxy: ClientProxy, shared: SharedRound) -> None:
        self._proxy, self._shared = proxy, shared

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_proxy"), name)

    def fit(self, ins: FitIns, timeout: float | None, group_id: int | None) -> FitRes:
        return self._shared.result(self.cid, timeout, group_id)

    def get_properties(self, *args: Any, **kwargs: Any) -> Any:
        return self._proxy.get_properties(*args, **kwargs)

    def get_parameters(self, *args: Any, **kwargs: Any) -> Any:
        return self._proxy.get_parameters(*args, **kwargs)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return self._proxy.evaluate(*args, **kwargs)

    def reconnect(self, *args: Any, **kwargs: Any) -> Any:
        return self._proxy.reconnect(*args, **kwargs)


def _is_deployed(proxy: ClientProxy) -> bool:
    grid = getattr(proxy, "grid", None)
    return isinstance(grid, Grid) and not is_simulated(grid)


def _failure(reason: str) -> FitRes:
    return FitRes(Status(Code.OK, ""), Parameters([], ""), 0, {"error": reason})
