"""What the server can tell of where the conditional test failed, from the grades alone.

A site cannot adjust for a column that it lacks, and a small site often misses the column that it
should adjust for. Either way a neighbour's score is biased, with the same sign at every such site.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import special

from flwr_support.rules.guarantee import Doubt
from flwr_support.rules.tally import Tally
from flwr_support.stats.matrix import Bits, Floats, Ints

_ENOUGH_SITES = 0.5  # a second count may reject a feature with more than this share of its sites

# A site of n rows' worth biases a neighbour's normal score by up to this, over sqrt(n). The rate is
# that of double selection, and docs/joint.md has the cases that the constant was set on.
_BIAS = 4
_HARMLESS = 1  # a bound on the bias of a federation's normal score that needs no warning
_LARGEST_GAP = 98  # percent, so that its odds are finite

_LACKING = "some sites could not test {}, as where a column is absent or constant"
_SMALL_SITES = (
    "a typical site has about {:,} rows' worth of information, too little to adjust for other "
    "features in full, and over so many sites what is left can add up to such a score"
)
_GAPS = (
    "columns that go with the target lack up to {:.0%} of their values at a site, which leaves too "
    "few rows to adjust for them in full, and what is left can add up to such a score"
)


def recounted(conditional: Tally, complete: Tally | None, lacking: Bits, alpha: float) -> Tally:
    """The conditional tally, checked against that of the sites that hold every selected feature.

    A feature must pass in both. But if those sites are too few to expect that of it, it keeps its
    p-value and is put in doubt.

    Parameters
    ----------
    complete : Tally, or None
        None if there are no such sites to count.
    lacking : array of shape (tests,)
        The selected features that some site could not test.
    alpha : float
        The level of one test.
    """
    doubted = np.ones(len(lacking), dtype=bool)
    if complete is not None:
        decides = complete.votes > _ENOUGH_SITES * conditional.votes
        p_values = cast(Floats, conditional.p_values)
        again = cast(Floats, complete.p_values)
        weaker = decides & (again > p_values)
        p_values = np.where(weaker, again, p_values)
        conditional = replace(
            conditional,
            p_values=p_values,
            passed=p_values <= alpha,
            strength=np.where(weaker, complete.strength, conditional.strength),
            rank_score=np.where(weaker, complete.rank_score, conditional.rank_score),
        )
        doubted = ~decides & (again > alpha)
    outcome = "the remaining sites alone do not confirm the finding"
    return _with_doubt(conditional, doubted, lacking, outcome)


def unchecked(conditional: Tally, lacking: Bits) -> Tally:
    """Under masking there is no second count, so every other feature is in doubt."""
    doubted = np.ones(len(lacking), dtype=bool)
    return _with_doubt(conditional, doubted, lacking, "masking hides which sites those were")


def doubts_of(tally: Tally, alpha: float) -> tuple[Doubt, ...]:
    """Those that concern selected features, from the final tally with its entry per feature."""
    doubts = []
    for doubt in tally.doubts:
        # With classes, a test's number counts through the features once for each class.
        named = {test % len(tally.votes) for test in doubt.features}
        lacking = sorted({test % len(tally.votes) for test in doubt.others})
        features = tuple(j for j in tally.winners if j in named and lacking != [j])
        doubts.append(Doubt(features, doubt.cause, tuple(lacking)))
    if tally.rows is not None:  # results of earlier formats did not keep it
        doubts += _of_small_biases(tally, tally.rows, alpha)
    return tuple(doubt for doubt in doubts if doubt.features)


def _with_doubt(conditional: Tally, doubted: Bits, lacking: Bits, outcome: str) -> Tally:
    cause = f"{_LACKING}, and {outcome}"
    return replace(conditional, doubts=(Doubt(_positions(doubted), cause, _positions(lacking)),))


def _of_small_biases(tally: Tally, rows: int, alpha: float) -> list[Doubt]:
    """The features whose score the sites' biases could explain, for each of two causes.

    Over g sites of n rows' worth each, those of small sites add up to ``_BIAS * sqrt(g / n)``. A
    driver that lacks a share q of its values can leave q / (1 - q) times as much.
    """
    if tally.related.sum() < 2:  # a feature that alone is related has nothing to stand in for
        return []
    untrimmed = (tally.if_honest or tally).strength
    of_small_sites = _BIAS * np.sqrt(tally.votes / rows)
    shares = np.clip(tally.gaps or [0], 0, _LARGEST_GAP) / 100
    of_gaps = of_small_sites * np.mean(shares / (1 - shares))
    fails_without_gaps = untrimmed - of_gaps < -special.ndtri(alpha / 2)

    def winners(within: Bits) -> tuple[int, ...]:
        return tuple(j for j in tally.winners if within[j])

    return [
        Doubt(winners(untrimmed < of_small_sites), _SMALL_SITES.format(rows)),
        Doubt(winners(fails_without_gaps & (of_gaps > _HARMLESS)), _GAPS.format(shares.max())),
    ]


def _positions(flags: Bits) -> tuple[int, ...]:
    positions: Ints = np.flatnonzero(flags)
    return tuple(positions.tolist())
