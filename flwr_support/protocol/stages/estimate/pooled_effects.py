"""From a pooled fit to effects, each with a 95% Wald interval or the reason for none.

Arrays have the shape (models, terms). Those of the sites' own fits have the site as a first axis.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from flwr_support.base.wording import listing
from flwr_support.protocol.effect_sums import EffectSums, derivatives, expansion
from flwr_support.protocol.stages.estimate.pooled_fit import MOST_INFLATION, PooledFit
from flwr_support.result.effects import Effect, Interval
from flwr_support.stats.heterogeneity import i_squared, random_effects
from flwr_support.stats.matrix import Floats, Ints
from flwr_support.stats.models.linalg import correlation_form, diagonal
from flwr_support.stats.models.newton import Derivatives

_NOTED_INFLATION = 25  # a variance inflation factor that gets a note
_LEAST_LOADING = 0.02  # beside the largest, for a term to be named as a collinear partner
_WIDEST = np.log(1e6)  # of a site's own interval for a ratio, per change by the magnitude
_LARGEST_LOG = 700  # whose exponential is still a float
_LEAST_FREEDOM = 2  # of a sandwich; with 1, Student's law has no mean
_FEW_UNITS = 20  # effective ones; on real tables, sandwiches on fewer missed in up to a fifth
_FEW_AMONG_ALL = 1 / 20  # their share of all, below which tails are long; normal data have 1 / 9
_NORMAL = 1e12  # degrees of freedom at which Student's law is the normal one


class PooledEffects:
    """The effects as they stand after the latest round.

    Parameters
    ----------
    sites : sequence of str
        What to call the sites of ``fit.openings``.
    finished : bool
        Whether no more rounds will come.
    """

    def __init__(self, fit: PooledFit, sites: Sequence[str], *, finished: bool) -> None:
        newton = fit.newton
        self._fit = fit
        self._sites = np.array(sites, dtype=object)
        self._finished = finished
        self._magnitudes = fit.by_site("magnitude")
        self._withheld = (fit.by_site("withheld") > 0) & fit.counted
        self._rows = fit.by_site("model_rows") * fit.counted
        self._inflation = diagonal(fit.at_zero.solve(newton.scale)[1]) * newton.scale**2

        found = fit.start or newton.latest
        units = (fit.by_site("model_units") * fit.counted).sum(axis=0)
        few = np.minimum(_FEW_UNITS, _FEW_AMONG_ALL * units)
        self._rests_on_few = found.effective_units < few[:, None]
        self._errors, self._margins = self._uncertainty(
            found,
            newton.scale,
            rows=self._rows.sum(axis=0),
            units=units,
            sites=(self._rows > 0).sum(axis=0),
        )
        self._coef = newton.estimate if fit.start is None else newton.coef
        information = fit.by_site("information_at_zero")
        self._informs = (np.diagonal(information, axis1=2, axis2=3) > 0) & fit.counted[..., None]

        own_fits = [self._own_fit(sums) for sums in fit.openings.values()]
        own_coef, own_errors, own_margins = np.stack(own_fits, axis=1)
        own_coef[~fit.counted] = np.nan
        self._own = (own_coef, own_margins)
        self._i2 = i_squared(own_coef, own_errors)
        self._random = random_effects(own_coef, own_errors)

        # Between rounds an estimate is shown early, if a site's own shows that it is finite.
        finite = ~newton.unbounded & ~np.isnan(own_coef).all(axis=0) & (self._errors > 0)
        self._known = newton.settled | (finite & (not finished))

    def effect(self, position: int, contrast: int) -> Effect:
        """That of a column and a contrast, by their positions in the request and the outcome."""
        fit = self._fit
        at = fit.request.place(position, contrast)
        model, term = at
        magnitudes = self._magnitudes[:, model, term]
        varying = np.sort(magnitudes[magnitudes > 0])
        per = float(varying[len(varying) // 2]) if len(varying) else 1.0
        why_none = self._why_none(model, term)

        # A ratio for a change by 1 may be beyond any float.
        reach = abs(self._coef[at]) + self._margins[at]
        change = per if fit.outcome.is_ratio and reach >= _LARGEST_LOG else 1.0
        pooled = self._intervals(self._coef[at], self._margins[at], change)
        if not why_none and not np.isfinite(pooled).all():
            why_none = "a change by 1 is far beyond its range; rescale the column"
        random = self._intervals(self._random[0][at], self._random[1][at], change)
        has_random = np.isfinite(random).all() and not why_none
        own_coef, own_margins = self._own
        own = self._intervals(own_coef[:, model, term], own_margins[:, model, term], change)
        shown = np.isfinite(own).all(axis=1) & (not why_none)
        own_intervals = map(Interval._make, own[shown].tolist())
        has_rows = self._rows[:, model] > 0
        withheld = self._withheld[:, model]
        return Effect(
            fit.request.columns[position],
            fit.outcome.contrasts[contrast],
            interval=None if why_none else Interval(*pooled.tolist()),
            random=Interval(*random.tolist()) if has_random else None,
            change=change,
            sites=int(self._informs[:, model, term].sum()),
            rows=int(self._rows[:, model].sum()),
            i2=None if why_none or np.isnan(self._i2[at]) else float(self._i2[at]),
            per=per,
            note=why_none or self._doubts(model, term),
            by_site=dict(zip(self._sites[shown], own_intervals, strict=True)),
            constant_at=tuple(self._sites[has_rows & (magnitudes == 0)]),
            withheld_at=tuple(self._sites[withheld]),
            absent_at=tuple(self._sites[fit.counted[:, model] & ~has_rows & ~withheld]),
        )

    def _uncertainty(
        self, found: Derivatives, scale: Floats, rows: Floats, units: Floats, sites: Ints | int
    ) -> tuple[Floats, Floats]:
        """Standard errors, and margins: half the widths of 95% intervals.

        ``rows``, ``units`` and ``sites`` are each model's counts. The margins take Student's law:

        - for a sandwich, with its effective units as the degrees of freedom, but at most
          units - sites, which must exceed the terms;
        - for least squares, with rows - sites - terms;
        - otherwise they take the normal law.
        """
        robust = self._fit.sandwich
        terms = (scale > 0).sum(axis=1)
        freedom = rows - sites - terms if self._fit.outcome.likelihood.quadratic else None
        errors = found.standard_errors(scale, freedom, robust=robust)
        degrees = _NORMAL if freedom is None else freedom[:, None]
        if robust:
            most = np.where(units - sites > terms, units - sites, np.nan)[:, None]
            degrees = np.minimum(np.maximum(found.effective_units, _LEAST_FREEDOM), most)
        quantiles = special.stdtrit(degrees, 0.975)
        return errors, errors * quantiles

    def _own_fit(self, sums: EffectSums) -> Floats:
        """A site's own coefficients, errors and margins, in the pooled fit's terms; or NaN."""
        usable = self._fit.usable
        if not sums["fitted"].any():
            return np.full((3, *usable.shape), np.nan)
        found = expansion(sums)
        scale = derivatives(sums, "_at_zero").scale * usable
        coef, inverse = found.solve(scale)
        rows = sums["model_rows"]
        errors, margins = self._uncertainty(found, scale, rows, sums["model_units"], sites=1)
        known = (sums["fitted"] > 0)[:, None] & (errors > 0) & np.isfinite(margins)
        known &= diagonal(inverse) * scale**2 < MOST_INFLATION
        if self._fit.outcome.is_ratio:  # such a fit may have stopped on its way to infinity
            known &= (2 * margins * sums["magnitude"] <= _WIDEST) | (np.abs(coef) > margins)
        return np.where(known, [coef, errors, margins], np.nan)

    def _intervals(self, coef: Floats, margins: Floats, change: float) -> Floats:
        """With a last axis for the estimate and its two limits, on the outcome's scale."""
        values: Floats = change * np.stack([coef, coef - margins, coef + margins], axis=-1)
        if not self._fit.outcome.is_ratio:
            return values
        return np.exp(np.where(np.abs(values) < _LARGEST_LOG, values, np.nan))

    def _doubts(self, model: int, term: int) -> str:
        """What to mind about a term that has a number, if anything."""
        doubts = []
        inflation = self._inflation[model, term]
        if inflation >= _NOTED_INFLATION:
            doubts.append(
                "it is nearly collinear with other columns of the model, which makes its interval "
                f"about {np.sqrt(inflation):.0f} times as wide"
            )
        if self._rests_on_few[model, term]:
            units = "units" if self._fit.request.layout.units else "rows"
            doubts.append(
                f"its interval rests on a few rare or extreme {units}, and so may hold the truth "
                "less often than 95% of the time"
            )
        return "; ".join(doubts)

    def _why_none(self, model: int, term: int) -> str:
        """Why a term gets no number, or nothing if it does."""
        fit = self._fit
        at = (model, term)
        if not self._rows[:, model].any():
            return "no site sent sums over rows with all of the model's columns"
        if not fit.at_zero.information[model, term, term]:
            beyond = ", beyond the covariates," if fit.request.given else ""
            return f"it does not vary{beyond} within any site that has evidence on it"
        if not fit.usable[at]:
            return self._collinearity(model, term)
        if not self._known[at]:
            if fit.newton.unbounded[at]:
                return (
                    "separation: it predicts the target of some rows perfectly, so none is finite"
                )
            if not self._finished:
                return "it takes another round"
            return (
                "the fit did not converge, because sites left or the feature separates the target"
            )
        if not np.isfinite(self._margins[at] + self._errors[at]):
            return (
                f"too few {'units' if fit.request.layout.units else 'rows'} for the model's terms"
            )
        return ""

    def _collinearity(self, model: int, term: int) -> str:
        """Name the terms that explain one that was dropped, by regressing it on the usable ones."""
        fit = self._fit
        correlations = correlation_form(fit.at_zero.information[[model]])[0]
        others = np.flatnonzero(fit.usable[model])
        among_others = correlations[np.ix_(others, others)]
        loadings = np.abs(np.linalg.lstsq(among_others, correlations[others, term], rcond=None)[0])
        partners = others[loadings >= _LEAST_LOADING * loadings.max()]
        columns = fit.column_names(model)
        if all(columns[other] == columns[term] for other in partners):
            return "it is the reference, with which the column's other levels are compared"
        names = (fit.request.features.labels[j] for j in fit.request.terms[model, partners])
        return f"it is collinear with {listing(names)}, whose effect includes its own"
