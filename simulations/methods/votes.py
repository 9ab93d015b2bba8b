"""This package's rules, with default settings except for the share of liars."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Unpack

import numpy as np

from flwr_support import SupportError
from flwr_support.carriers.engines import run
from flwr_support.data.dataset import ArraySource
from flwr_support.data.features import Features
from flwr_support.electorates.electorate import OWN_DATA, Electorate
from flwr_support.electorates.faults import Liar
from flwr_support.protocol.options import Options, VoteOptions
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import Request
from flwr_support.protocol.site import Site, Voter
from simulations.methods.outcome import Cost, Outcome
from simulations.problems import Problem


def median(problem: Problem) -> Iterator[Outcome]:
    yield _vote(problem, "default")


def sign(problem: Problem) -> Iterator[Outcome]:
    yield _vote(problem, "default", rule="sign")


def refined(problem: Problem) -> Iterator[Outcome]:
    if not problem.liars:  # one liar could spoil the sums, so refine claims nothing there
        yield _vote(problem, "default", refine=True)


def paper(problem: Problem) -> Iterator[Outcome]:
    for lam in np.geomspace(0.01, 1.5, 54):
        yield _vote(problem, f"lam {lam:.3g}", lam=lam)


@dataclass(frozen=True)
class _Timed:
    site: Voter
    cost: Cost

    def answer(self, request: Request, slot: int, *, masked: bool = False) -> Reply:
        started = time.perf_counter()
        reply = self.site.answer(request, slot, masked=masked)
        self.cost.client_seconds += time.perf_counter() - started
        return reply


def _vote(problem: Problem, setting: str, **options: Unpack[VoteOptions]) -> Outcome:
    cost, count = Cost(), len(problem.clients)

    def site(index: int) -> Voter:
        honest = Site(ArraySource(*problem.clients[index]), OWN_DATA)
        return _Timed(Liar(honest, ~problem.truth) if index < problem.liars else honest, cost)

    options["seed"] = problem.seed
    options["max_faulty"] = max(Options.max_faulty, problem.liars / count)
    electorate = Electorate(Features(problem.features), [str(i) for i in range(count)], site)
    try:
        result = run(electorate, Options(**options))
    except SupportError:  # too few clients for the sign rule: scored as selecting nothing
        return Outcome("refused", np.zeros_like(problem.truth), cost)
    cost.rounds, cost.bytes_up, cost.bytes_down = (
        result.rounds,
        result.bytes_sent,
        result.bytes_received,
    )
    return Outcome(setting, result.support, cost)
