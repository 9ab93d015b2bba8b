"""A site's answers for a model and its validation. All of them pass the gate."""

from functools import partial

import numpy as np

from flwr_support.inputs.dataset import Dataset
from flwr_support.protocol.gate import Gate
from flwr_support.protocol.model_requests import (
    ArraysRequest,
    ModelsRequest,
    ScoreRequest,
    StepRequest,
    token_of,
)
from flwr_support.protocol.policy import SitePolicy
from flwr_support.protocol.replies import Reply
from flwr_support.stats.matrix import Bits, Floats, centred, mean_filled
from flwr_support.stats.models.linalg import upper
from flwr_support.stats.models.regression import Regression, log_likelihood
from flwr_support.stats.performance.summaries import summarise
from flwr_support.stats.threads import one_thread


@one_thread()
@np.errstate(all="ignore")  # the server refuses sums that overflowed
def answer(request: ArraysRequest, gate: Gate, policy: SitePolicy, name: str | int) -> Reply:
    """The reply of the site with this name; '' asks what any held-out site would send."""
    data, values, withheld = _permitted(request, gate, policy)
    if isinstance(request, StepRequest):
        arrays = _expansions(request, data, values, token_of(name))
    elif isinstance(request, ScoreRequest):
        arrays = _summary(request, gate, values, name)
    else:
        arrays = _moments(request, data, values) | {"token": token_of(name), "withheld": withheld}
    return Reply(request.to_bytes(arrays), request.tag, coding=data.coding)


def _permitted(
    request: ArraysRequest, gate: Gate, policy: SitePolicy
) -> tuple[Dataset, Floats, Bits]:
    """The rows that may be used, their values of the columns, and which columns are withheld.

    A column that is withheld, or that the site lacks, is missing in every row. Raises if the site
    may send nothing.
    """
    data = gate.data
    if not request.question.between_sites or data.size < policy.min_rows:
        policy.check_rows(request, data.size)  # the means' vote also counts the smallest sites
    columns = np.array(request.columns, np.intp)
    target = data.y[:, [1]] if request.kinds == ("cox",) else _responses(request, data)
    admitted = gate.admit_together(columns, target)
    values, present = data.take(columns)
    return data, np.where(present & admitted, values, np.nan), present & ~admitted


def _responses(request: ArraysRequest, data: Dataset) -> Floats:
    """Of shape (rows, contrasts): the target, an indicator for each class, or log-rank scores."""
    if request.kinds == ("cox",):
        return request.question.outcome.target(data.y).scores[:, None]
    if request.kinds == ("multinomial",):
        return np.asarray(data.y[:, None] == np.arange(request.contrasts), np.float64)
    return data.y[:, None]


def _moments(request: ArraysRequest, data: Dataset, values: Floats) -> dict[str, object]:
    missing = np.isnan(values)
    gaps = missing[:, missing.any(axis=0) & ~missing.all(axis=0)]
    table = np.hstack([mean_filled(values), gaps, _responses(request, data)])
    deviations = centred(table)
    two_valued = "linear" in request.kinds and len(np.unique(data.y)) <= 2
    return {
        "rows": len(table),
        "events": data.y[:, 1].sum() if request.kinds == ("cox",) else 0,
        "two_valued": two_valued,
        "values": (data.y.min(), data.y.max()) if two_valued else (0, 0),
        "missing": missing.sum(axis=0),
        "means": table[0] - deviations[0],
        "products": upper(deviations.T @ deviations),
    }


def _expansions(
    request: StepRequest, data: Dataset, values: Floats, token: int
) -> dict[str, object]:
    arrays: dict[str, object] = {name: np.zeros(shape) for name, shape in request.layout({})}
    y = _target(request, data)
    for number, model in enumerate(request.models):
        if token not in request.held_out[number]:
            Z = model.design(_values_for(model, request, values))
            found = log_likelihood(model.kind, np.array(model.coef), Z, y)
            arrays[f"value_{number}"] = min(found.value, 0)
            arrays[f"gradient_{number}"] = found.gradient
            arrays[f"information_{number}"] = upper(found.information)
    return arrays


def _summary(
    request: ScoreRequest, gate: Gate, values: Floats, name: str | int
) -> dict[str, object]:
    data = gate.data
    for model, tokens in zip(request.models, request.held_out, strict=True):
        if name == "" or token_of(name) in tokens:
            own = _values_for(model, request, values)
            predictor = model.linear_predictor(own)
            y = _target(request, data)
            # A range of predictions may be a flag's group, but for a few people.
            admit = partial(gate.admit_groups, values=own)
            summary = summarise(
                model.kind, predictor, y, data.units, request.grid, gate.least, admit
            )
            return summary | {"scored": True}
    return {"scored": False}


def _values_for(model: Regression, request: ModelsRequest, values: Floats) -> Floats:
    return values[:, [request.columns.index(column) for column in model.columns]]


def _target(request: ModelsRequest, data: Dataset) -> Floats:
    """As ``log_likelihood`` takes it."""
    kind = request.models[0].kind
    if kind == "logistic":
        return np.asarray(data.y[:, None] == request.positive, np.float64)
    return data.y if kind == "cox" else _responses(request, data)
