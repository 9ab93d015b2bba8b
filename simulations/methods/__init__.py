"""Every method that is set to find the true features of a made-up federation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from simulations.methods import fedavg_lasso, fixed_threshold, lasso, omp
from simulations.methods.outcome import Outcome
from simulations.methods.votes import Vote
from simulations.problems import Problem


@dataclass(frozen=True)
class Method:
    name: str
    run: Callable[[Problem], Iterator[Outcome]]
    """Yields an outcome for each of its settings, in the order of their grid."""
    told_sparsity: bool = True

    @property
    def ours(self) -> bool:
        """Whether it is a vote of this package, which has no setting to tune."""
        return isinstance(self.run, Vote)


def _vote(name: str, rule: str, *, told_sparsity: bool = False) -> Method:
    return Method(name, Vote(rule, told_sparsity), told_sparsity)


METHODS = {
    "median": _vote("Median vote", "median"),
    "graded": _vote("Graded vote", "graded"),
    "joint": _vote("Joint vote", "joint"),
    "ranked": _vote("Ranked vote", "ranked", told_sparsity=True),
    "paper": Method("Paper's rule, tuned λ", fixed_threshold.fit, told_sparsity=False),
    "fedavg": Method("FedAvg+Lasso, 1 round", lasso.average),
    "fedavg-rounds": Method(
        f"FedAvg+Lasso, {fedavg_lasso.ROUNDS} rounds", fedavg_lasso.gradient_steps
    ),
    "fedmedian": Method("FedMedian of Lassos", lasso.median),
    "fedtrimmedavg": Method("FedTrimmedAvg of Lassos", lasso.trimmed_mean),
    "lasso-majority": Method("Count of Lassos' supports", lasso.majority),
    "omp": Method("Distributed OMP", omp.fit),
}
"""By the name that ``--method`` takes and that its journal has."""
