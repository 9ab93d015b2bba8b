"""Choosing where a run on one machine takes place."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from flwr_support.base.checks import one_of, whole_number
from flwr_support.base.wording import counted
from flwr_support.errors import DataError, SupportError
from flwr_support.inputs.coded_covariates import coded_covariates
from flwr_support.inputs.dataset import Dataset, Source
from flwr_support.inputs.features import Features
from flwr_support.inputs.question import Question
from flwr_support.inputs.sites.local import Sites
from flwr_support.options import Options
from flwr_support.protocol.planning import Plan
from flwr_support.protocol.policy import SitePolicy
from flwr_support.protocol.site import HonestSite, Site
from flwr_support.protocol.stages.between.hints import on_variance
from flwr_support.report.selection import Selection
from flwr_support.result.release import check_releasable
from flwr_support.stats.matrix import Floats
from flwr_support.transports.discretion import as_asked, discreet
from flwr_support.transports.local import Progress, run_in_process
from flwr_support.transports.ray.launcher import require_ray

OWN_DATA = SitePolicy(allow_sums=True, max_permutations=10**9, max_candidates=10_000)
"""Whoever runs every site on one machine already holds the rows."""

_INSPECTED_SITES = 20  # enough to tell codes, without making every site a second time
_LIARS = "between_sites allows for no lying site, whatever max_faulty is, and this run has some"


def check_engine(engine: str, ray_address: str | None) -> None:
    one_of("engine", engine, ("local", "flower"))
    if ray_address is not None and engine != "flower":
        raise SupportError("a Ray address needs the engine 'flower'; set that or drop the address")
    if engine == "flower":
        require_ray()


def honest_site(sites: Sites, index: int) -> Site:
    # Rows that this process holds, or draws from a seed, cannot change between rounds.
    may_change = not sites.rows and not sites.portable
    return HonestSite(sites.source(index), OWN_DATA, seals=may_change)


def run(
    sites: Sites,
    options: Options,
    *,
    quorum: int | None = None,
    engine: str = "local",
    ray_address: str | None = None,
    progress: Progress = lambda step, done, total: None,
    behaviour: Callable[[Sites, int], Site] = honest_site,
) -> Selection:
    """Hold the vote on the chosen engine. Any other ``behaviour`` means that some sites lie."""
    check_engine(engine, ray_address)
    if quorum is not None:
        quorum = whole_number("quorum", quorum, least=1)
        if quorum > len(sites.labels):
            present = counted(len(sites.labels), "site")
            raise SupportError(f"a quorum of {quorum} exceeds the {present}; lower it")
    plan = Plan.of(sites, options)
    obstacle = _why_not_private(sites, options, plan)
    if options.epsilon is not None:
        check_releasable(obstacle)
        plan = replace(plan, options=replace(plan.options, epsilon=None))  # it is spent here, once
    seen: dict[int, Floats] = {}
    watched = replace(sites, source=lambda index: _Watched(sites.source(index), index, seen))
    site = partial(behaviour, watched if engine == "local" and not sites.rows else sites)
    with discreet(options):
        if engine == "flower":
            from flwr_support.transports.ray.engine import run_on_flower

            selection = run_on_flower(sites, site, plan, progress, ray_address, quorum)
        else:
            selection = run_in_process(sites, site, plan, progress, quorum)
    if options.between_sites and behaviour is not honest_site:
        selection = _with_liars(selection)
    hints = on_variance(seen.values() or _targets(sites, plan), plan.options)
    selection = replace(
        selection,
        notes=(*sites.notes, *selection.notes, *hints),
        invited=selection.invited + sites.sitting_out,
        coded=_coded_covariates(sites, options),
        transport="local",
        target=sites.target,
        event=sites.coded_roles.get("event") if sites.target else None,
        na_values=sites.na_values,
        why_not_private=selection.why_not_private or obstacle,
    )
    return as_asked(selection, options)


@dataclass(frozen=True)
class _Watched:
    """A site that is made on demand. Its target is kept, so that it need not be made again."""

    source: Source
    index: int
    targets: dict[int, Floats]

    def load(
        self, features: Features, offered: Collection[str] | None, question: Question
    ) -> Dataset:
        data = self.source.load(features, offered, question)
        self.targets[self.index] = data.y.copy()  # a view would keep the whole table alive
        return data


def _with_liars(selection: Selection) -> Selection:
    """A result of ``between_sites`` that promises nothing, and says why."""
    guarantee = selection.terms.guarantee
    if guarantee.holds:
        guarantee = replace(guarantee, withdrawn=_LIARS)
    note = "With between_sites, one lying site's means can decide the whole selection."
    terms = replace(selection.terms, guarantee=guarantee)
    return replace(selection, terms=terms, notes=(*selection.notes, note))


def _why_not_private(sites: Sites, options: Options, plan: Plan) -> str:
    """What the sites' rows decided together before the vote, as they can only on one machine."""
    if plan.options.classes != options.classes:
        return "the target's classes were read from the data; state them with classes"
    if sites.sitting_out and options.rule_in_force.calibrated:
        return (
            "some sites are too small to be asked, which changes the level at which the others "
            "vote; leave them out beforehand, or use the ranked rule"
        )
    return sites.why_not_private


def _targets(sites: Sites, plan: Plan) -> Iterator[Floats]:
    """Each site's, unless the sites are made on demand and would have to be made again."""
    yield from sites.targets
    for index in range(len(sites.labels)) if sites.rows and not sites.targets else ():
        with suppress(DataError):  # the vote has named it
            yield sites.source(index).load(sites.features, None, plan.options.question).y


def _coded_covariates(sites: Sites, options: Options) -> tuple[str, ...]:
    if not options.adjust:
        return ()
    datasets = []
    for index in range(min(len(sites.labels), _INSPECTED_SITES)):
        with suppress(DataError):  # the vote has named it
            datasets.append(sites.source(index).load(sites.features, None, options.question))
    return tuple(coded_covariates(sites.features, options.adjust, datasets))
