"""What the replies for a model and its validation disclose, in words."""

from flwr_support.base.wording import counted, listing
from flwr_support.protocol.model_requests import ArraysRequest, ScoreRequest, StepRequest
from flwr_support.stats.performance.summaries import BINS

OUTLOOK = (
    "For the model and its validation, later rounds ask for counts of rows, events and missing "
    "values, for means, cross-products and regression sums of the features that are selected with "
    "or without any group of sites, and for this site's score, calibration sums and a coarse "
    "histogram of its predictions. No prediction leaves, other than in those."
)

_BY_CLASS = "how many rows of each class fall in it"
_IN_EACH_RANGE = {
    "linear": "the rows and their sums of targets and predictions, over five rows or more, or over "
    "all; also sums of powers of the errors and targets",
    "logistic": _BY_CLASS,
    "multinomial": _BY_CLASS,
    "cox": "the events that were seen and expected, over five events or more, or over all",
}


def discloses(request: ArraysRequest) -> str:
    columns = listing((request.features.labels[j] for j in request.columns), 200) or "no feature"
    if isinstance(request, StepRequest):
        return (
            f"For {counted(len(request.models), 'regression')} of the target on some of {columns}: "
            "the value, gradient and information of its likelihood at the coefficients so far, "
            "unless it holds this site out."
        )
    if isinstance(request, ScoreRequest):
        return (
            f"For the one model that holds this site out, on some of {columns}: the row count, the "
            "score with its variance, and sums for the calibration; and for each of up to "
            f"{BINS} ranges of the prediction, {_IN_EACH_RANGE[request.models[0].kind]}. Ranges "
            "are joined until each count reaches min-cell."
        )
    return (
        "The exact counts of rows, events and missing values, the target's values if it has only "
        f"two, and the means and cross-products of {columns}, of flags for their missing cells, "
        "and of the target, its classes or its log-rank scores."
    )
