"""What ``check`` and ``vote`` tell a site of its single people. None of it enters a ballot."""

from itertools import compress

import numpy as np

from flwr_support.base.wording import listing
from flwr_support.protocol.gate import Gate
from flwr_support.protocol.requests import EffectsRequest
from flwr_support.report.summary import column_of

_FEW = 5  # people, the usual threshold of disclosure control


def on_people(gate: Gate) -> str:
    """What holds in this round for single people's values."""
    request = gate.request
    if not request.needs_consent:
        return _on_a_vote(gate)
    if gate.is_open:
        return "Nothing here keeps a row from being worked out of this round; --min-cell guards it."
    people = "people" if request.question.unit else "rows"
    rounds = "of this study"
    if isinstance(request, EffectsRequest) and request.is_legacy:
        rounds = "of this round, which is asked as an earlier release did"
    return (
        f"No sum of values is over fewer than {gate.least} {people}, nor is a difference between "
        f"the sums {rounds}. To that end, a model may leave out more {people}. This cannot cover a "
        "small count that follows from the sums, a group whose members are all alike, an extreme "
        "value, a reader who knows the other people's values or how very many columns are related, "
        "or requests that were made up to be compared with each other."
    )


def _on_a_vote(gate: Gate) -> str:
    data = gate.table.with_every_covariate()
    if gate.request.question.outcome.smallest_cell(data.y, data.units) < _FEW:
        return (
            f"Fewer than {_FEW} people here differ from the rest in the target, so the vote can "
            f"show their values in each column; --min-cell {_FEW} guards that."
        )
    rare = " A vote on a value that few people have can still show their target; see --min-cell."
    return "No row leaves in this round." + (rare if gate.is_open else "")


def on_blanking(gate: Gate) -> list[str]:
    """The columns of this round's sums that the gate treats as missing for more people."""
    request = gate.request
    if gate.is_open or not gate.table.has_missing:
        return []
    features = gate.table.positions if request.question.between_sites else request.summed
    blanked = compress(features, gate.blanked(np.array(features, np.intp)))
    columns = dict.fromkeys(column_of(request.features.labels[j]) for j in blanked)
    if not columns:
        return []
    return [
        f"Fewer than {gate.least} people lack {listing(columns, 20)}, so the sums treat each such "
        f"column as missing for {gate.least}. The ballot does not tell that; keep it to this site."
    ]
