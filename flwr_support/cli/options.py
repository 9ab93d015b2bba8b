"""Options that several commands take."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from flwr_support.base.checks import name_list
from flwr_support.protocol.options import Options


def option(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


Engine = Annotated[str, option("Run", "'local' (in this process) or 'flower' (Ray simulation).")]
RayAddress = Annotated[str | None, option("Run", "HOST:PORT of a Ray cluster to run on.")]
Json = Annotated[bool, option("Output", "Print the saved document and nothing else.", "--json")]
Output = Annotated[
    Path | None, option("Output", "Save to a .json, .csv or .html file.", "--output", "-o")
]
Report = Annotated[Path | None, option("Output", "Write a self-contained HTML page.")]


def with_vote_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter ``options`` with a flag for each field of ``Options``."""
    flags, lists = [], [field.name for field in fields(Options) if field.default == ()]
    for field in fields(Options):
        declared = option("Vote", field.metadata["help"], f"--{field.name.replace('_', '-')}")
        kind, default = (
            (list[str] | None, None) if field.name in lists else (field.type, field.default)
        )
        flags.append(
            inspect.Parameter(
                field.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=default,
                annotation=Annotated[kind, declared],
            )
        )

    @wraps(command)
    def run(**given: Any) -> None:
        for name in lists:
            given[name] = [item for text in given[name] or () for item in name_list(name, text)]
        options = Options.among(given)
        command(options=options, **{k: v for k, v in given.items() if not hasattr(options, k)})

    own = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in inspect.signature(command).parameters.values()
        if parameter.name != "options"
    ]
    run.__signature__ = inspect.Signature(own + flags)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in own + flags}
    return run
