"""The error rates that a vote can control, and the adjusted p-values of their procedures.

An *adjusted p-value* is the smallest alpha at which a procedure selects a feature.

The family-wise rate is Bonferroni's or Holm's (Scandinavian Journal of Statistics, 1979), which
hold under any dependence between features. A step-up procedure may add to that selection:

- Benjamini and Yekutieli's (Annals of Statistics, 2001) alone finds less where few features pass.
  The union is self-consistent (Blanchard and Roquain, Electronic Journal of Statistics, 2008), so
  it keeps the false discovery rate if the p-values are independent or positively regression
  dependent. Under any other dependence it keeps twice alpha, as each part keeps alpha.
- Benjamini and Hochberg's (Journal of the Royal Statistical Society B, 1995) selects all of that
  and more. It needs the same condition, and has no such fallback.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from flwr_support.stats.matrix import Bits, Floats

_REGRESSION_DEPENDENT = (
    "That rate holds if the features' p-values are independent or positively regression dependent, "
    "which a correlation between features does not ensure"
)


@dataclass(frozen=True)
class ErrorRate:
    """One choice of the option ``error``."""

    claim: str
    """What is at most alpha, with blanks for which features, and for what makes one false."""
    method: str
    """For a methods paragraph, with blanks for the {bound} and the {family_wise} procedure."""
    step_up: Literal["by", "bh"] | None = None
    """SciPy's name of the procedure that selects beside the family-wise one."""
    caveat: str = ""
    """The conditions of the claim, as a sentence."""

    def adjusted(self, p_values: Floats, *, holm: bool) -> Floats:
        """The adjusted p-values, with Holm's as the family-wise procedure, or Bonferroni's."""
        adjusted = _holm(p_values) if holm else np.minimum(len(p_values) * p_values, 1)
        if self.step_up is None:
            return adjusted
        from scipy.stats import false_discovery_control  # takes half a second to import

        stepped_up = false_discovery_control(p_values, method=self.step_up)
        return np.asarray(np.minimum(adjusted, stepped_up))


def stepped_down(p_values: Floats, alpha: float) -> Bits:
    """What Holm's step-down procedure selects."""
    return _holm(p_values) <= alpha


def _holm(p_values: Floats) -> Floats:
    """Of m p-values in increasing order, the k-th times m - k + 1, or any earlier such product."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


_SHARE = "expected share of the {} features that are {}"

ERROR_RATES = {
    "fwer": ErrorRate(
        claim="chance that any {} feature is {}",
        method="The family-wise error rate was set to {bound} by {family_wise}.",
    ),
    "fdr": ErrorRate(
        claim=_SHARE,
        method="The false discovery rate was set to {bound} by the union of {family_wise} and that "
        "of Benjamini and Yekutieli {benjamini}. That bound assumes independent or positively "
        "regression dependent p-values; twice the bound holds under any dependence.",
        step_up="by",
        caveat=f"{_REGRESSION_DEPENDENT}; no dependence can more than double it.",
    ),
    "fdr_bh": ErrorRate(
        claim=_SHARE,
        method="The false discovery rate was set to {bound} by the procedure of Benjamini and "
        "Hochberg {hochberg}, which assumes independent or positively regression dependent "
        "p-values.",
        step_up="bh",
        caveat=f"{_REGRESSION_DEPENDENT}. Other dependence can raise it, at worst by a factor of "
        "about the logarithm of the number of features; error='fdr' guards against that.",
    ),
}
