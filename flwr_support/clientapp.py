"""Adding the vote to a ``ClientApp``."""

from collections.abc import Callable

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from flwr_support.carriers.flower import wire
from flwr_support.carriers.flower.node import Handler, LoadData, answer_with
from flwr_support.protocol.policy import SitePolicy

__all__ = ["add_support_vote", "support_vote_mod"]


def add_support_vote(
    app: ClientApp, load_data: LoadData | None = None, *, policy: SitePolicy | None = None
) -> None:
    """Let a decorator-style app answer votes. Its own handlers are left alone.

    Parameters
    ----------
    app : ClientApp
    load_data : callable, optional
        Takes the node's ``Context`` and returns ``(X, y)``, as for ``SupportClient``. By default
        the node reads the table at its ``data-path``, with the run config's ``target``.
    policy : SitePolicy, optional
        What nodes answer. A node's own config (``min-rows``, ``allow-sums``, ...) overrides it.

    Examples
    --------
    >>> app = ClientApp()
    >>> add_support_vote(app)
    """
    app.query(wire.ACTION)(answer_with(load_data, policy))


def support_vote_mod(
    load_data: LoadData | None = None, *, policy: SitePolicy | None = None
) -> Callable[[Message, Context, Handler], Message]:
    """A mod that lets a ``client_fn`` app answer votes; see ``add_support_vote``.

    List it first, since some of Flower's mods reject queries.

    Examples
    --------
    >>> app = ClientApp(client_fn=lambda context: my_client(context), mods=[support_vote_mod()])
    """
    answer = answer_with(load_data, policy)

    def mod(message: Message, context: Context, call_next: Handler) -> Message:
        ours = message.metadata.message_type == wire.MESSAGE_TYPE
        return (answer if ours else call_next)(message, context)

    return mod
