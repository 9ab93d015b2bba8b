"""The commands of whoever leads a study: ``study``, ``tally`` and ``show``."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from flwr_support.base.atomic import write_atomically
from flwr_support.base.checks import name_list, whole_number
from flwr_support.base.wording import counted, listing, printable
from flwr_support.cli import options as shared
from flwr_support.cli.options import StudyFile, option
from flwr_support.cli.output import Outputs, check_outputs, display, say
from flwr_support.errors import SupportError
from flwr_support.inputs.formats.options import ReadOptions
from flwr_support.options import Options
from flwr_support.outcomes import target_roles
from flwr_support.protocol.planning import Plan
from flwr_support.report.selection import Selection
from flwr_support.transports.files.counting import count_ballots
from flwr_support.transports.files.rounds import NO_SELECTOR, needs_selector
from flwr_support.transports.study import Study


@shared.expands(options=shared.vote_options, reading=shared.read_options)
def study(
    options: Options,
    reading: ReadOptions,
    file: Annotated[Path, typer.Argument(help="One site's table, or a made-up one like it.")],
    target: shared.Target,
    event: shared.Event = None,
    num_clients: Annotated[int | None, option("Sites", "How many sites are to vote.")] = None,
    sites: Annotated[str, option("Sites", "Their names, A,B; no other is then counted.")] = "",
    secure: Annotated[bool, option("Sites", "Mask the votes with SecAgg+.", "--secure")] = False,
    min_cell: Annotated[
        int | None, option("Sites", "No site gives evidence where a rarer value has fewer rows.")
    ] = None,
    title: Annotated[str, option("Output", "The study's title.")] = "",
    label: Annotated[
        list[str] | None, option("Output", "What readers see for a column: COLUMN=LABEL.")
    ] = None,
    output: Annotated[
        Path | None, option("Output", "The study file; by default, printed.", "--output", "-o")
    ] = None,
) -> None:
    """Draft a study file from one table, for `flwr run . -c` or for ballots."""
    from flwr_support.inputs.columns.known_values import values_to_list  # imports pandas
    from flwr_support.inputs.columns.sharing import FEWEST_PEOPLE, shareable
    from flwr_support.inputs.columns.target import find_target
    from flwr_support.inputs.sites.files import from_files

    names = name_list("--sites", sites)
    if num_clients is None and not names:
        raise SupportError("give --num-clients, or the sites' names with --sites")
    count = whole_number(
        "--num-clients", len(names) if num_clients is None else num_clients, least=1
    )
    if names and len(set(names)) < count:
        raise SupportError(
            f"--sites has {counted(len(set(names)), 'different name')} for {count} sites"
        )
    if secure:
        options.check_maskable()
    if output is not None and output.suffix != ".toml":
        raise SupportError(f"cannot write {output}: Flower reads a study only from a .toml file")
    check_outputs([output], [file, *reading.other_files])
    table = from_files(
        [file],
        target_roles({"target": target, "event": event}),
        reading,
        options.stated_outcome,
        options.question,
    )
    fewest = FEWEST_PEOPLE if min_cell is None else whole_number("--min-cell", min_cell, least=1)
    plan = Plan.of(table, options)
    features, withheld = shareable(table.tables[0], plan.features, fewest, options.adjust)
    plan = replace(plan, features=features)
    plan.first_vote(count, count)
    roles = {role: table.coded_roles[role] for role in plan.options.question.outcome.roles}
    known = values_to_list(
        find_target(table.tables[0], roles), options.stated_outcome or plan.options.stated_outcome
    )
    draft = Study(
        target=table.coded_roles["target"],
        event=table.coded_roles.get("event"),
        plan=plan,
        sites=count,
        names=tuple(names),
        secure=secure,
        title=title,
        na_values=reading.na_values,
        min_cell=min_cell or 1,
        known_values=known,
    ).labelled(label or ())
    levels = (
        "The levels come from one table: add any that only other sites have, and remove any that "
        "they should not see."
    )
    text = draft.to_toml(levels)
    if output is None:
        sys.stdout.write(text)
    else:
        write_atomically(output, text)
        print(
            f"Wrote {output}: {counted(plan.features.count, 'feature')}, {counted(count, 'site')}."
        )
    notes = [
        note
        for note in table.notes
        if not note.startswith(("The file is a single", "Text columns"))
    ]
    if classes := plan.options.classes:
        withheld.append(f"The study names every class of the target: {listing(classes, 50)}.")
    if options.epsilon is not None:
        notes.append(
            "A private release shows the list of features and any classes, so they must be public. "
            "Draft from a made-up table, or check that they tell nothing of this one."
        )
    for role, values in known.items():
        withheld.append(
            f"The study names every value of the {role}: {listing(values, 50)}. A site with "
            f"another cannot vote until it is added to {role}-values."
        )
    if needs_selector(draft):
        notes.append(f"This study cannot be voted on by files: {NO_SELECTOR}.")
    for note in (*notes, *withheld, levels):
        print(f"- {printable(note)}", file=sys.stderr)


def tally(
    study: StudyFile,
    files: Annotated[
        list[Path], typer.Argument(help="The ballots of all rounds so far.", metavar="BALLOT...")
    ],
    next_round: Annotated[
        Path | None, option("Rounds", "Write the next round here, if one is needed.", "--next")
    ] = None,
    without: Annotated[
        str, option("Rounds", "Do not wait for these sites' later ballots: A,B.")
    ] = "",
    k: Annotated[
        int | None, option("Vote", "Keep so many features, whatever the study says.")
    ] = None,
    epsilon: Annotated[
        float | None, option("Vote", "Give only k names, with this differential privacy.")
    ] = None,
    as_json: shared.Json = False,
    output: shared.Output = None,
    report: shared.Report = None,
) -> None:
    """Count the ballots of a study."""
    outputs = Outputs(as_json, output, report)
    outputs.check([study, *files])
    check_outputs([next_round], [study, *files, *filter(None, [output, report])])
    agreed = Study.load(study)
    given: dict[str, Any] = {"k": k, "epsilon": epsilon}
    changes = {name: value for name, value in given.items() if value is not None}
    plan = replace(agreed.plan, options=replace(agreed.plan.options, **changes))
    with display("Counting"):
        count = count_ballots(replace(agreed, plan=plan), files, name_list("--without", without))
    asked = count.open_round
    try:
        if asked is not None:
            step = f"Give --next FILE to write round {asked.number}."
            if next_round is not None:
                write_atomically(next_round, asked.to_toml())
                step = f"Wrote {next_round}, which the sites answer with flwr-support vote."
            waiting = [str(count.selection.provisional)] if as_json else []
            say(step, *waiting, "", aside=as_json)
    finally:
        outputs.deliver(count.selection)
    if asked is None and next_round is not None:
        say("", f"The study is finished, so {next_round} was not written.", aside=as_json)


def show(
    result: Annotated[Path, typer.Argument(help="A result that was saved as JSON.")],
    as_json: shared.Json = False,
    output: shared.Output = None,
    report: shared.Report = None,
) -> None:
    """Print a saved result, or render it as a page or a table."""
    outputs = Outputs(as_json, output, report)
    outputs.check([result])
    outputs.deliver(Selection.load(result))
