"""A federation on one machine, from the pairs that ``select`` is given."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from flwr_support.data.dataset import ArraySource
from flwr_support.data.features import Features
from flwr_support.data.frames import is_frame
from flwr_support.electorates.electorate import OWN_DATA, Electorate
from flwr_support.electorates.outcomes import outcome_notes, question_of, stated_question
from flwr_support.errors import SupportError
from flwr_support.protocol.options import Options
from flwr_support.protocol.site import HonestSite, Site
from flwr_support.synthetic import Federation


def from_pairs(clients: Any, options: Options) -> Electorate:
    if not isinstance(clients, Iterable) or is_frame(clients):
        raise SupportError("clients must be a list with one (X, y) pair per client")
    labels = [str(name) for name in clients] if isinstance(clients, Mapping) else None
    if not isinstance(clients, Sequence):
        clients = list(clients.values() if isinstance(clients, Mapping) else clients)
    if not len(clients):
        raise SupportError("no clients: give at least one (X, y) pair")
    labels = labels or [str(index) for index in range(len(clients))]
    if len(set(labels)) < len(labels):
        raise SupportError("two clients have the same name; rename one")
    # Looking at every client of a lazy sequence would make them all twice.
    held = isinstance(clients, list | tuple)
    inspected = range(len(clients) if held else 1)
    tables, targets = zip(*(_pair(clients, index) for index in inspected), strict=True)
    if any(map(is_frame, tables)):
        from flwr_support.electorates.frames import from_frames

        pairs = {label: _pair(clients, index) for index, label in enumerate(labels)}
        return from_frames(pairs, options)
    shapes = _shapes(tables)
    features = Features.of(Counter(width for _, width in shapes).most_common(1)[0][0])
    everyone = (_pair(clients, index)[1] for index in range(len(clients)))
    question = question_of(targets, everyone, options)
    return Electorate(
        features,
        labels,
        partial(_array_site, clients),
        rows=sum(rows for rows, _ in shapes) if held else 0,
        portable=isinstance(clients, Federation),
        notes=tuple(outcome_notes(question, targets, stated_question(options))),
        question=question,
    )


def _pair(clients: Sequence[Any], index: int) -> tuple[Any, Any]:
    client = clients[index]
    if not isinstance(client, tuple | list) or len(client) != 2:
        raise SupportError(f"client {index} is not an (X, y) pair; pass [(X0, y0), (X1, y1), ...]")
    return client[0], client[1]


def _array_site(clients: Sequence[Any], index: int) -> Site:
    return HonestSite(ArraySource(*_pair(clients, index)), OWN_DATA)


def _shapes(tables: Sequence[Any]) -> list[tuple[int, int]]:
    shapes = []
    for X in tables:
        with suppress(ValueError):  # a ragged X is reported when its site is asked
            if len(shape := np.shape(X)) == 2 and shape[1]:
                shapes.append(shape)
    if not shapes:
        raise SupportError("X must be two-dimensional, (rows, features), with at least one feature")
    return shapes
