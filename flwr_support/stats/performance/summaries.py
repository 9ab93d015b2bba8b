"""What a held-out site tells of its predictions, none of which leaves it.

With several classes, each is set against the rest; there is otherwise one such *contrast*.

    rows             its rows
    own              its own score, that score's variance, its evidence and its pairs; see ``Score``
    design_effect    by how much its units multiply that variance
    slope            whether it has a calibration slope of its own, and that slope
    curves           for each contrast, see ``calibration``
    histogram        for each contrast, three totals in each of ``BINS`` ranges of the predictor:
                         classes     controls, cases, and zeros
                         linear      rows, and the sums of targets and of predictions
                         Cox         events, expected events, and zeros
    powers           for the linear model, sums of e², d², d, e⁴, e²d² and d⁴, where e is the error
                     and d the target less the centre
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from flwr_support.stats.matrix import Bits, Floats, Ints
from flwr_support.stats.models.regression import Kind
from flwr_support.stats.models.survival import RiskSets
from flwr_support.stats.performance import calibration
from flwr_support.stats.performance.discrimination import Score, auc, c_index, r_squared

Summary = Mapping[str, Floats]
Admit = Callable[[Bits], Bits]
"""Tells which groups of rows, one in each column, may have sums of their own."""

BINS = 32
"""Ties within so many ranges cost an AUC about 0.001."""

_GRID = 1.25 * special.ndtri(np.arange(1, 2 * BINS) / (2 * BINS))  # middles and edges, in turn
_FEWEST_IN_A_SUM = 5  # rows, so that a range's sum of predictions or targets is nobody's own
_MOST_LOG_RISK = 30  # beside the mean, so that no sum of risks overflows


@dataclass(frozen=True)
class Grid:
    """The ranges of a predictor, which are about equally likely if it is normal."""

    centres: Floats
    """One for each contrast."""
    spread: float

    @property
    def middles(self) -> Floats:
        """Of shape (contrasts, BINS)."""
        return np.asarray(self.centres[:, None] + self.spread * _GRID[::2])

    def bins(self, predictor: Floats) -> Ints:
        """Each entry's range, for a predictor of shape (rows, contrasts)."""
        return np.searchsorted(self.spread * _GRID[1::2], predictor - self.centres)


def shapes(contrasts: int) -> dict[str, tuple[int, ...]]:
    return {
        "rows": (),
        "own": (4,),
        "design_effect": (),
        "slope": (2,),
        "curves": (contrasts, 2, len(calibration.SLOPES), 2, 3),
        "histogram": (contrasts, 3, BINS),
        "powers": (6,),
    }


def summarise(
    kind: Kind,
    predictor: Floats,
    y: Floats,
    units: Ints | None,
    grid: Grid,
    min_cell: int,
    admit: Admit,
) -> dict[str, object]:
    """The entries of a ``Summary``. ``predictor`` and ``y`` are as for ``log_likelihood``."""
    if kind == "multinomial":
        predictor = _log_odds(predictor)
        kind = "logistic"
    people = np.arange(len(y)) if units is None else units
    contrasts = range(predictor.shape[1])
    targets = [y if kind == "cox" else y[:, [c]] for c in contrasts]
    bins = grid.bins(predictor)

    scores = [_score(kind, predictor[:, c], targets[c]) for c in contrasts]
    scored = [score for score in scores if score is not None]
    slopes = [calibration.own_slope(kind, predictor[:, c], targets[c]) for c in contrasts]
    finite = [slope for slope in slopes if slope is not None]
    own = np.zeros(4)
    design_effect = len(y) / (people.max() + 1)  # at worst, if it has no score to tell by
    if scored:
        values, influences, evidence, pairs = zip(*scored, strict=True)
        influence = np.mean(influences, axis=0)
        variance = np.sum(np.bincount(people, influence) ** 2)
        own = np.array([np.mean(values), variance, np.sum(evidence), np.sum(pairs)])
        design_effect = variance / np.sum(influence**2) if variance else design_effect
    return {
        "rows": len(y),
        "own": own,
        "design_effect": design_effect,
        "slope": (1, np.mean(finite)) if finite else (0, 0),
        "curves": [
            calibration.curves(kind, predictor[:, c], targets[c], grid.centres[c])
            for c in contrasts
        ],
        "histogram": [
            _histogram(kind, predictor[:, c], targets[c], bins[:, c], people, min_cell, admit)
            for c in contrasts
        ],
        "powers": _powers(predictor, y, grid.centres[0]) if kind == "linear" else np.zeros(6),
    }


def _log_odds(predictor: Floats) -> Floats:
    """Of each class against the rest, in a multinomial model."""
    classes = range(predictor.shape[1])
    rests = [np.logaddexp.reduce(np.delete(predictor, c, axis=1), axis=1) for c in classes]
    return np.asarray(predictor - np.transpose(rests))


def _score(kind: Kind, predictor: Floats, y: Floats) -> Score | None:
    if kind == "cox":
        return c_index(predictor, y)
    return r_squared(predictor, y[:, 0]) if kind == "linear" else auc(predictor, y[:, 0] == 1)


def _powers(predictions: Floats, y: Floats, centre: float) -> Floats:
    errors = (y - predictions) ** 2
    deviations = (y - centre) ** 2
    terms = [errors, deviations, y - centre, errors**2, errors * deviations, deviations**2]
    return np.asarray(np.sum(terms, axis=(1, 2)))


def _histogram(
    kind: Kind, predictor: Floats, y: Floats, bins: Ints, people: Ints, min_cell: int, admit: Admit
) -> Floats:
    table = np.zeros((3, BINS))
    everyone = np.ones(len(y), dtype=bool)
    if kind == "logistic":
        for value in (0, 1):
            rows = y[:, 0] == value
            merged = _merged(bins, rows, people, min_cell)
            table[value] = np.bincount(merged[rows], minlength=BINS)
    elif kind == "linear":
        merged = _merged(bins, everyone, people, max(min_cell, _FEWEST_IN_A_SUM), admit)
        table[:] = [np.bincount(merged, values, BINS) for values in (everyone, y[:, 0], predictor)]
    else:
        merged = _merged(bins, y[:, 1] == 1, people, max(min_cell, _FEWEST_IN_A_SUM))
        table[0] = np.bincount(merged, y[:, 1], BINS)
        table[1] = np.bincount(merged, _expected_events(predictor, y), BINS)
    return table


def _merged(
    bins: Ints, counted: Bits, people: Ints, least: int, admit: Admit | None = None
) -> Ints:
    """Each row's range, once neighbours are joined until ``least`` people are ``counted`` in each.

    Joined ranges go by the one in which their counted rows lie on average.
    """
    if least == 1 or not counted.any():
        return bins if least == 1 else np.full(len(bins), BINS // 2)
    ends = [0]
    for end in range(1, BINS + 1):
        if len(np.unique(people[counted & (bins >= ends[-1]) & (bins < end)])) >= least:
            ends.append(end)
    cuts = np.array(ends[1:-1])  # the last range takes any remainder
    if admit is not None:
        cuts = cuts[admit(bins[:, None] < cuts)]
    groups = np.searchsorted(cuts, bins, side="right")
    middles = np.bincount(groups[counted], bins[counted]) / np.bincount(groups[counted])
    return np.asarray(np.rint(middles).astype(np.intp)[groups])


def _expected_events(predictor: Floats, y: Floats) -> Floats:
    """Each row's relative risk times Breslow's baseline hazard over its time at risk."""
    times, events, *entry = y.T
    sets = RiskSets(times, events == 1, np.zeros(len(y), np.intp), *entry)
    risks = np.exp(np.clip(predictor - predictor.mean(), -_MOST_LOG_RISK, _MOST_LOG_RISK))
    leaving = np.bincount(sets.stop, risks, sets.count + 1)
    leaving -= np.bincount(sets.start, risks, sets.count + 1)
    at_risk = np.cumsum(leaving[::-1])[::-1][1:]
    hazards = sets.by_step(sets.stop[sets.events] - 1) / np.maximum(at_risk, risks.min())
    cumulative = np.append(0, np.cumsum(hazards))
    return np.asarray(risks * (cumulative[sets.stop] - cumulative[sets.start]))
