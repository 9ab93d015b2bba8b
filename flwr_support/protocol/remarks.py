"""What only a look at a site's rows can tell about its vote. It goes with the first one, as JSON.

Most tables give no cause for a remark, and send none. One site's remark may be chance, so the
server weighs those of all sites. A remark only leads to a warning or tells how to read new rows;
it never changes the selection. Features go by name, so that a ballot outlives a change of the list.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from flwr_support.base.wording import listing
from flwr_support.inputs.coded_covariates import coded_covariates, codes_warning
from flwr_support.inputs.dataset import Dataset
from flwr_support.inputs.depth import (
    LARGEST_SCORE,
    depth_scores,
    depth_warning,
    totals_follow_target,
)
from flwr_support.inputs.detection import LEVELS, in_one_group, one_group_signs, one_group_warning
from flwr_support.protocol.requests import Request
from flwr_support.result.findings import Findings

_MOST_SCORES = 1000  # more than a target has classes

_Score = Annotated[int, Field(ge=-LARGEST_SCORE, le=LARGEST_SCORE)]


class Remarks(BaseModel, defer_build=True):
    """One site's.

    Attributes
    ----------
    totals : list of int
        Its ``depth_scores``.
    one_group : dict
        By feature, those of its ``one_group_signs`` that are not 0.
    coded : list of str
        The numeric covariates that look like codes.
    described : list of str
        The features from its table of samples, if a code for missing spared them.
    """

    totals: list[_Score] = Field(default=[], max_length=_MOST_SCORES)
    one_group: dict[str, Annotated[int, Field(ge=1)]] = {}
    coded: list[str] = []
    described: list[str] = []

    @classmethod
    def read(cls, text: str) -> "Remarks":
        """From a reply. What is malformed, or of a later release, is passed over."""
        try:
            return cls.model_validate_json(text or "{}")
        except ValidationError:
            return cls()

    def disclosure(self) -> list[str]:
        """What they tell, in sentences."""
        told = {
            f"from -{LARGEST_SCORE} to {LARGEST_SCORE}, how the samples' totals go with the "
            "target": self.totals,
            f"from 1 to {len(LEVELS)}, how clearly one group of the target alone has values of "
            f"{listing(self.one_group, 10)}": self.one_group,
            f"of {listing(self.coded)}, that the numbers look like codes": self.coded,
            f"of {listing(self.described)}, that it is in a table of samples": self.described,
        }
        return [f"It also tells, {what}." for what, said in told.items() if said]

    def warnings(self, normalize: str) -> list[str]:
        """Those that the site's rows bear out on their own."""
        clear = [name for name, sign in self.one_group.items() if sign > 1]
        found = {
            depth_warning(normalize): self.totals and totals_follow_target([self.totals], 1),
            one_group_warning(clear): clear,
            codes_warning(self.coded): self.coded,
        }
        return [line for line, applies in found.items() if applies]


def remarks_on(data: Dataset, request: Request, min_cell: int, *, masked: bool) -> str:
    """For ``Reply.remarks``. Beside a masked vote, none is about a feature that is voted on."""
    features = request.features
    question = request.question
    signs = np.zeros(0) if masked else one_group_signs(data, question, min_cell)
    remarks = {
        "totals": depth_scores(data, features, question),
        "one_group": {
            features.labels[data.positions[j]]: int(signs[j]) for j in np.flatnonzero(signs)
        },
        "coded": coded_covariates(features, question.adjust, [data]),
        "described": [features.labels[j] for j in data.spared],
    }
    if not any(remarks.values()):
        return ""
    return Remarks.model_validate(remarks).model_dump_json(exclude_defaults=True)


def with_remarks(findings: Findings, texts: Sequence[str]) -> Findings:
    """With what the remarks of the sites that were counted amount to."""
    told = [Remarks.read(text) for text in texts if text]
    if not told:
        return findings
    names = findings.names
    position = {name: j for j, name in enumerate(names)}
    reached = np.zeros((len(LEVELS), len(names)), np.intp)
    for remarks in told:
        for name in remarks.one_group.keys() & position.keys():
            reached[: remarks.one_group[name], position[name]] += 1
    evidence = np.ones(len(names)) if findings.evidence is None else findings.evidence
    one_group = in_one_group(reached, len(texts), evidence == 0)
    one_group[list(findings.untested)] = False

    totals = [remarks.totals for remarks in told if remarks.totals]
    coded = Counter(name for remarks in told for name in set(remarks.coded))
    described = {name for remarks in told for name in remarks.described}
    return replace(
        findings,
        uneven_totals=totals_follow_target(totals, len(texts)),
        one_group=tuple(names[j] for j in np.flatnonzero(one_group)),
        coded=tuple(name for name in findings.settings.adjust if 2 * coded[name] >= len(texts)),
        described=tuple(name for name in names if name in described),
    )
