"""A site's own commands: ``check`` and ``vote``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from flwr_support.base.atomic import write_atomically
from flwr_support.base.levels import level_key
from flwr_support.base.wording import counted, listing
from flwr_support.cli import options as shared
from flwr_support.cli.options import option
from flwr_support.cli.output import check_outputs, display, say
from flwr_support.cli.promises import on_blanking, on_people
from flwr_support.errors import SittingOutError, SupportError
from flwr_support.inputs.formats.options import ReadOptions
from flwr_support.protocol.policy import SitePolicy
from flwr_support.protocol.remarks import Remarks
from flwr_support.protocol.replies import Reply, site_name
from flwr_support.protocol.serialising import serialiser_of
from flwr_support.protocol.site import HonestSite
from flwr_support.protocol.stages.validate.disclosure import OUTLOOK
from flwr_support.transports.files.ballots import to_ballot
from flwr_support.transports.files.rounds import (
    NO_SELECTOR,
    OpenRound,
    needs_selector,
    opening,
    read_round,
)
from flwr_support.transports.study import Study

_Asking = Annotated[
    Path, typer.Argument(help="The study file, or that of a later round.", metavar="STUDY")
]
_Table = Annotated[Path, typer.Argument(help="This site's table.")]
_USUAL_SITES = 10  # for a study that does not say


@shared.expands(reading=shared.read_options, policy=shared.site_policy)
def check(reading: ReadOptions, policy: SitePolicy, study: _Asking, file: _Table) -> None:
    """Tell whether a table fits a study, and what would leave the site. Nothing does."""
    agreed, later = read_round(study)
    if needs_selector(agreed):
        raise SupportError(NO_SELECTOR)
    sites = agreed.sites or _USUAL_SITES
    asked = later or OpenRound(agreed, agreed.plan.first_vote(sites, sites))
    site, misspelt = _site(agreed, file, reading, replace(policy, allow_sums=True))
    try:
        reply = site.answer(asked.request, "")
    except SupportError as error:
        raise SupportError(f"this site could not vote: {error}") from error
    say(*_disclosure(file, asked, reply, site))
    if misspelt:
        raise SupportError(
            f"this table seems to have {listing(misspelt)}, and would give no evidence on that; "
            "use the study's spelling, or vote as it is if they are different things"
        )


@shared.expands(reading=shared.read_options, policy=shared.site_policy)
def vote(
    reading: ReadOptions,
    policy: SitePolicy,
    study: _Asking,
    file: _Table,
    site: Annotated[str, option("Output", "This site's name in the study.")],
    output: Annotated[Path, option("Output", "The ballot to write.", "--output", "-o")],
) -> None:
    """Write this site's ballot, to send to whoever counts."""
    agreed, later = read_round(study)
    name = site_name("--site", site)
    asked = later or OpenRound(agreed, opening(agreed), sites=agreed.names)
    if asked.sites and name not in asked.sites:
        raise SupportError(
            f"{f'round {later.number}' if later else 'the study'} does not list '{name}'; its "
            f"sites are {listing(asked.sites, 20)}"
        )
    check_outputs([output], [study, file, *reading.other_files])
    if not policy.allow_sums and asked.request.needs_consent:
        reply = Reply(error="refused: it did not consent to sums, which takes vote --allow-sums")
        say(
            f"Round {asked.number} needs this site's consent. "
            + serialiser_of(asked.request).discloses(),
            "Without --allow-sums, the ballot holds only a refusal. Send it to decline, or vote "
            "again with that option.",
        )
    else:
        try:
            own = _site(agreed, file, reading, policy)[0]
            with display("Voting"):
                reply = own.answer(asked.request, name)
            say(*_disclosure(file, asked, reply, own))
        except SittingOutError as error:
            reply = Reply.of_error(error)
            say(f"The ballot holds no vote, only that this site sits out: {reply.error}.")
    write_atomically(output, to_ballot(asked, name, reply))
    say(f"Wrote {output}.")


def _site(
    study: Study, file: Path, reading: ReadOptions, policy: SitePolicy
) -> tuple[HonestSite, list[str]]:
    """Reads the table and prints how it differs from the study. Also gives its misspellings."""
    from flwr_support.inputs.columns.differences import differences  # imports pandas
    from flwr_support.inputs.columns.known_values import check_values
    from flwr_support.inputs.sites.sources import read_site

    own = read_site(file, study.roles, reading, policy.columns, study.na_values)
    offered = own.candidates(policy.columns)
    asked = study.plan.options.question.untested
    seen = differences(own.table, offered, study.plan.features.labels, asked)
    for role, column in own.target.items():
        values = column.levels().names if column.level is not None else []
        if values and level_key(column.level or "") not in map(level_key, values):
            seen.lines.append(
                f"The study's {role} is {column.name}, but the values here are {listing(values)}."
            )
    say(*seen.lines, bullet="- ")
    check_values(own.target, study.known_values)
    policy = replace(policy, min_cell=max(policy.min_cell, study.min_cell))
    return HonestSite(own, policy), seen.misspelt


def _disclosure(file: Path, asked: OpenRound, reply: Reply, site: HonestSite) -> list[str]:
    study = asked.study
    serialiser = serialiser_of(asked.request)
    where = f"round {asked.number} of this study" if asked.number > 1 else "this study"
    if study.title:
        where += f": {study.title}"
    doubts = Remarks.read(reply.remarks).warnings(study.plan.options.normalize)
    gate = site.gate(asked.request)
    lines = [
        *(f"- {doubt} Tell whoever leads the study." for doubt in doubts),
        f"{file} can vote in {where}.",
        f"What leaves the site: its name and {counted(reply.size, 'byte')}. "
        f"{serialiser.discloses()} {on_people(gate)}",
        *serialiser.also_discloses(reply),
        *on_blanking(gate),
    ]
    if reply.seal:
        lines.append("Two bytes of a digest of its cells tie all rounds to this table, so keep it.")
    if study.na_values:
        lines.append(f"The study reads these as missing: {listing(study.na_values, 20)}.")
    if study.min_cell > 1:
        lines.append(f"The study's min-cell is {study.min_cell}; a higher one of the site's wins.")
    if asked.request.needs_consent:
        lines.append("This round is answered only with vote --allow-sums.")
    return lines + (_outlook(study) if asked.number == 1 else [])


def _outlook(study: Study) -> list[str]:
    options = study.plan.options
    if study.secure:
        return ["The study masks all that is said of features, so the server sees only sums."]
    asker = "Refine" if options.refine else "The choice of k"
    told = {
        f"Refine repeats the vote up to {options.max_rounds - 1} times.": options.refine
        and not options.takes_sums,
        f"{asker} then asks for the row count, means and covariances of the leading features and "
        "the target.": options.takes_sums,
        "For the effects, later rounds ask for counts of rows, events and missing values, and for "
        "this site's estimates and regression sums on the selected features.": options.estimate,
        OUTLOOK: options.validate,
        "Those further rounds of the selection are also asked for each held-out group.": (
            options.validate
            and (options.refine or options.takes_sums)
            and not options.validation_sites
        ),
        "A site sends those only with --allow-sums, or allow-sums=true on Flower.": (
            options.takes_sums or options.estimate or options.validate
        ),
    }
    return [line for line, applies in told.items() if applies]
