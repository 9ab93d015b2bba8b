"""A site's answer in a round of effects: from its rows to each model's derivatives.

Each model uses the rows that have all of its columns (complete cases). ``effect_sums.py`` lists
what is sent, and the gate decides over which rows, if any.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flwr_support.inputs.dataset import Dataset
from flwr_support.outcomes.outcome import Outcome, units_among
from flwr_support.protocol.effect_sums import SLICES, UNTOLD
from flwr_support.protocol.gate import Gate
from flwr_support.protocol.legacy import effects as legacy
from flwr_support.protocol.replies import Reply
from flwr_support.protocol.requests import EffectsRequest
from flwr_support.protocol.stages.estimate.adjustment import Adjustment
from flwr_support.protocol.stages.estimate.gating import GatedModels
from flwr_support.protocol.stages.estimate.knots import slice_means
from flwr_support.stats.matrix import Bits, Floats, Ints, in_blocks
from flwr_support.stats.models.linalg import diagonal, semidefinite
from flwr_support.stats.models.newton import Derivatives
from flwr_support.stats.models.site_models import SiteModels
from flwr_support.stats.threads import one_thread

_BLOCK_CELLS = 2**17  # of the models that are evaluated at once, which bounds the memory


@one_thread()
@np.errstate(all="ignore")  # the server refuses sums that overflowed
def fit(request: EffectsRequest, gate: Gate, fewest: int) -> Reply:
    """The site's sums for all the models that ``request`` asks for.

    Parameters
    ----------
    fewest : int
        A model with fewer complete rows, or units, is withheld.
    """
    data = gate.data
    layout = request.layout
    asked = request.question.outcome
    narrowed = request.narrow and asked.narrows(data.y)
    site = _Site(request, gate, asked.narrower if narrowed else asked, fewest)
    size = max(1, _BLOCK_CELLS // (len(data.y) * layout.terms))
    blocks = [site.sums(block) for block in in_blocks(np.arange(layout.models), size)]
    sums = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    counts = site.counts(sums) | {"narrowed": narrowed} if layout.opening else {}
    return Reply(layout.to_bytes(sums | counts), request.tag, coding=data.coding)


@dataclass(frozen=True)
class _Site:
    """One site at one request, with the limits of ``fit`` on what it tells."""

    request: EffectsRequest
    gate: Gate
    outcome: Outcome
    fewest: int

    @property
    def data(self) -> Dataset:
        return self.gate.data

    @cached_property
    def _adjustment(self) -> Adjustment:
        return Adjustment(self.request, self.data, self.outcome)

    def counts(self, sums: Mapping[str, Any]) -> dict[str, object]:
        """The entries of the opening round that belong to no model, given those that do."""
        counted = self.gate.counted
        missing = [self._missing(counted, column) for column in self.request.given]
        missing += [self._missing(self.data, column) for column in self.request.columns]
        return {
            "rows": len(counted.y),
            "units": counted.size,
            "events": self._events(counted),
            "missing": missing,
            "correlation": self._adjustment.correlation if sums["model_rows"].any() else 0,
            "slices": self._slices(sums["information_at_zero"]),
        }

    def sums(self, block: Ints) -> dict[str, Floats | Ints | Bits]:
        """The entries of the models in ``block``, each with the model as its first axis."""
        request = self.request
        data = self.data
        models, X, complete = self._models(block)
        rows = models.used.sum(axis=1)
        sends = np.asarray(rows > 0)
        coef = np.zeros(X.shape[::2])
        if request.coef:
            coef = np.reshape(request.coef, request.terms.shape)[block]
        if not request.layout.opening:
            inverse = request.inverses[block] if request.inverse else None
            return {"model_rows": rows, **_entries(models.at(coef, inverse))}

        at_zero = models.at(0 * coef)
        own_coef, fitted = models.own_fit(at_zero)
        coef = np.where(fitted[:, None], own_coef, coef * sends[:, None])
        inverse = at_zero.inverse_of_last(request.features_each) * fitted[:, None, None]
        # Beside the site's total, a model's count would tell how many units it leaves out.
        left_out = data.size - _sizes(models.used, data.units)
        units = np.maximum(data.size - self.gate.rounded_up(left_out), 0)
        return {
            "model_rows": rows,
            "model_units": np.maximum(units - models.spent, 0) if data.units is None else units,
            "withheld": complete.any(axis=1) & ~sends,
            "fitted": fitted,
            "magnitude": _magnitudes(X, models),
            "coef": coef,
            **_entries(at_zero, "_at_zero"),
            **_entries(models.at(coef, inverse) if coef.any() else at_zero),
        }

    def _models(self, block: Ints) -> tuple[SiteModels, Floats, Bits]:
        """These models over the rows that may be used, their raw terms, and their complete rows."""
        request = self.request
        adjustment = self._adjustment
        terms = request.terms[block]
        columns, where = np.unique(terms, return_inverse=True)
        raw = adjustment.values(columns)[:, where.reshape(terms.shape)].transpose(1, 0, 2)
        y = self.outcome.responses(self.data.y, request.contrasts[block])
        if request.is_legacy:
            complete = np.asarray(~np.isnan(raw).any(axis=2))
            used = self._permitted(terms, raw, y, complete)
            likelihood = self.outcome.likelihood
            return legacy.site_models(likelihood, raw, y, used, adjustment.units), raw, complete

        complete = ~np.isnan(raw[..., request.nuisance :]).any(axis=2) & adjustment.complete
        own = adjustment.affords_own(y, complete)
        X = adjustment.with_shared_terms(raw, own)
        used = self._permitted(terms, X, y, complete)
        withheld = complete.any(axis=1) & ~used.any(axis=1)
        if request.knots and (withheld & ~own).any():
            # Few rows may lie beyond a shared knot. Of the site's own curves, no sum is sent.
            own = own | withheld
            X = adjustment.with_shared_terms(raw, own)
            used = self._permitted(terms, X, y, complete)
        return adjustment.models(X, y, used, own), X, complete

    def _permitted(self, terms: Ints, X: Floats, y: Floats, complete: Bits) -> Bits:
        """Each model's rows whose sums may leave the site; none if it is withheld."""
        used = complete.copy()
        if not self.gate.is_open:
            for m in np.flatnonzero(complete.any(axis=1)):
                used[m] = self._gated.rows(terms[m], X[m], y[m])
        return np.asarray(used & (_sizes(used, self.data.units) >= self.fewest)[:, None])

    @cached_property
    def _gated(self) -> GatedModels:
        return GatedModels(self.gate, self._adjustment)

    def _slices(self, information: Floats) -> Floats:
        """Of the covariates that the site sends sums on; zeros for the others."""
        shared = np.array(self.request.shared[: self.request.layout.sliced], np.intp)
        sent = np.asarray((diagonal(information)[:, : len(shared)] > 0).any(axis=0))
        if not sent.any():
            return np.zeros((len(shared), SLICES))
        values = np.nan_to_num(self._adjustment.values(shared)[self._adjustment.complete])
        # A slice of rows may be one person's.
        whole = not self.gate.is_open and self.data.units is not None
        return np.asarray(
            slice_means(values, len(values) if whole else self.gate.least) * sent[:, None]
        )

    def _events(self, data: Dataset) -> int:
        """Their count, unless the rows with an event or those without are a small cell."""
        events = self.outcome.events(data.y)
        if events is None or any(self.gate.is_few(side, data.units) for side in (events, ~events)):
            return UNTOLD
        return int(events.sum())

    def _missing(self, data: Dataset, column: int) -> int:
        """The rows that lack it; the gate's least, if those are of fewer people."""
        values, present = data.take(np.array([column]))
        rows = np.isnan(values[:, 0]) | ~present[0]
        return self.gate.least if self.gate.is_few(rows, data.units) else int(rows.sum())


def _entries(found: Derivatives, suffix: str = "") -> dict[str, Floats]:
    """Derivatives by their names in the payload, with matrices that pass the server's checks."""
    return {
        name + suffix: semidefinite(values) if name in ("information", "score_products") else values
        for name, values in vars(found).items()
    }


def _sizes(used: Bits, units: Ints | None) -> Ints:
    """Each model's units, or else its rows."""
    return np.array([units_among(rows, units) for rows in used])


def _magnitudes(X: Floats, models: SiteModels) -> Floats:
    """The power of ten nearest each term's standard deviation, from its uncentred values ``X``.

    It is at least 1 for whole numbers, and 0 for a constant.
    """
    variance = (models.X**2).sum(axis=1) / np.maximum(models.used.sum(axis=1), 1)[:, None]
    power_of_ten = 10 ** np.round(np.log10(variance) / 2)
    whole = ((X % 1 == 0) | ~models.used[..., None]).all(axis=1)
    return np.asarray(np.maximum(power_of_ten, whole & (variance > 0)))
