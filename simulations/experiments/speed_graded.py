"""What the graded server's special paths buy: the same payloads, combined with and without each."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from unittest.mock import patch

import numpy as np

from flwr_support.rules.graded.combine import screen, stouffer
from flwr_support.rules.graded.rule import Graded
from flwr_support.stats.matrix import Floats
from simulations.sweep import SEEDS, Row
from simulations.timing import race, row

_ALPHA = 0.01
_NEVER = 2**62  # as a threshold, this switches a path off


def benchmarks(shrink: int) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for sites, features in ((30, 20_000 // shrink), (1000 // shrink, 10_000 // shrink)):
        rule = _rule(sites, sites // 20, features)
        z = rng.normal(size=(sites, features)) + (np.arange(features) < features // 200)
        combine = partial(rule.combine, _payloads(rule, z), features)
        (ours,) = race(combine, repeats=3)
        with patch.object(screen, "_SMALL_VOTE", _NEVER):
            (peer,) = race(combine, repeats=3)
        yield row(f"screen, {sites:,} sites x {features:,} / off", "ms", ours, peer, 0.5)

    features = 1000 // shrink
    for path, sites, byzantine, case in (
        ("clipping", 200, 10, "one effect"),
        ("clipping", 200, 10, "attacked"),
        ("squares", 8, 0, "one effect"),
        ("squares", 8, 0, "effects vary"),
        ("squares", 50, 10, "attacked"),
    ):
        rule = _rule(sites, byzantine, features)
        # Effects range from well below the threshold to well above it.
        effects = np.linspace(0.3, 1.7, features) * (4.3 / sites**0.5 + 4 * byzantine / sites)
        seeds = range(SEEDS if shrink == 1 else 1)
        votes = [_payloads(rule, _scores(case, effects, sites, byzantine, seed)) for seed in seeds]

        ours = _missed(rule, votes, features)
        if path == "squares":
            peer = _missed(rule.replace(exact=False), votes, features)
        else:
            with patch.object(stouffer, "_MANY_BYZANTINE", _NEVER):
                peer = _missed(rule, votes, features)
        work = f"{path}, {sites} sites, b = {byzantine}, {case}: missed / off"
        yield row(work, "%", ours, peer, 1)


def _rule(sites: int, byzantine: int, features: int) -> Graded:
    return Graded(byzantine=byzantine, test_alpha=_ALPHA / features, exact=True).calibrate(sites)


def _scores(case: str, effects: Floats, sites: int, byzantine: int, seed: int) -> Floats:
    """Of shape (sites, features)."""
    rng = np.random.default_rng(seed)
    shape = (sites, len(effects))
    if case == "effects vary":
        effects = effects * rng.normal(1, 1, shape)
    z = rng.normal(size=shape) + effects
    if case == "attacked":
        z[:byzantine] = -100
    return z


def _payloads(rule: Graded, z: Floats, rows: int = 128) -> dict[str, bytes]:
    """From normal scores of shape (sites, features)."""
    rng = np.random.default_rng(0)
    information = np.full(z.shape[1], rows)
    sparse = np.zeros(z.shape[1])
    return {
        str(site): rule.encode(np.array([scores, information, sparse]), rows, rng)
        for site, scores in enumerate(z)
    }


def _missed(rule: Graded, votes: Sequence[Mapping[str, bytes]], features: int) -> float:
    return 100 * float(np.mean([~rule.combine(payloads, features).passed for payloads in votes]))
