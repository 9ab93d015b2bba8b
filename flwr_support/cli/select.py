"""``flwr-support select``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from flwr_support.base.checks import whole_number
from flwr_support.carriers.engines import check_engine, run
from flwr_support.cli import options as shared
from flwr_support.cli.options import option
from flwr_support.cli.output import Outputs, display
from flwr_support.electorates.outcomes import stated_question
from flwr_support.protocol.options import Options
from flwr_support.stats.sample import FEWEST_ROWS


@shared.with_vote_options
def select(
    options: Options,
    files: Annotated[
        list[Path],
        typer.Argument(help="CSV, TSV, Parquet, xlsx, npz, Stata, SAS or SPSS files, or folders."),
    ],
    target: Annotated[
        str, option("Data", "NAME, NAME=LEVEL, 'NAME>0', or a position from 0; -1 is last.")
    ],
    event: Annotated[
        str | None, option("Data", "For survival: the column that is 1 at an event.")
    ] = None,
    clients: Annotated[int | None, option("Data", "Split one file into N random sites.")] = None,
    site_column: Annotated[str | None, option("Data", "Column that names each row's site.")] = None,
    exclude: Annotated[list[str] | None, option("Data", "Drop columns: A,B or repeated.")] = None,
    categorical: Annotated[list[str] | None, option("Data", "Read columns as text.")] = None,
    min_rows: Annotated[int, option("Data", "Smaller sites sit out.")] = FEWEST_ROWS,
    na_value: Annotated[
        list[str] | None,
        option("Files", "A code for missing: VALUE, or COLUMN=VALUE for one column."),
    ] = None,
    encoding: Annotated[str | None, option("Files", "Such as cp1251.")] = None,
    delimiter: Annotated[str | None, option("Files", "One character, or 'tab'.")] = None,
    decimal: Annotated[str | None, option("Files", "The decimal mark, '.' or ','.")] = None,
    header: Annotated[
        bool | None, option("Files", "Whether the first row has names.", "--header/--no-header")
    ] = None,
    skip_rows: Annotated[int | None, option("Files", "Rows above the table.")] = None,
    sheet: Annotated[str | None, option("Files", "The xlsx sheet to read.")] = None,
    engine: shared.Engine = "local",
    ray_address: shared.RayAddress = None,
    as_json: shared.Json = False,
    output: shared.Output = None,
    report: shared.Report = None,
) -> None:
    """Select the columns related to a target, from one table per site or one table to split."""
    # pandas and Arrow are slow to import, and the other command needs neither.
    from flwr_support.electorates.files import from_files, site_files
    from flwr_support.tables.options import ReadOptions

    check_engine(engine, ray_address)
    reading = ReadOptions(
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        skip_rows=skip_rows,
        sheet=sheet,
        na_values=tuple(na_value or ()),
        categorical=tuple(categorical or ()),
        exclude=tuple(exclude or ()),
    )
    paths, notes = site_files(files)
    outputs = Outputs(as_json, output, report)
    outputs.check(paths)
    with display("Reading files") as shown:
        electorate = from_files(
            paths,
            target,
            reading,
            event=event,
            question=stated_question(options),
            clients=clients,
            site_column=site_column,
            min_rows=whole_number("--min-rows", min_rows, least=FEWEST_ROWS),
            seed=options.seed,
            on_read=lambda done: shown.show("Reading files", done, len(paths)),
        )
        selection = run(
            electorate, options, engine=engine, ray_address=ray_address, progress=shown.round
        )
    outputs.deliver(replace(selection, notes=(*notes, *selection.notes)))
