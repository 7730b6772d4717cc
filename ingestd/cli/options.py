"""Arguments and options that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ingestd.config import ConfigSource

Command = Callable[..., Any]
PATH = click.Path(path_type=Path, readable=False)

archive_argument = click.argument("archive", type=click.Path(exists=True, path_type=Path))
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def stacked(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda c, add: add(c), reversed(decorators), command)


def config_options(command: Command) -> Command:
    """Passes the command one argument, `source`, in place of the four flags."""

    @stacked(
        click.option("-c", "--config", type=PATH, metavar="FILE", help="The configuration file."),
        click.option(
            "--inbox",
            type=PATH,
            metavar="DIR",
            multiple=True,
            help="A folder to take files from. Repeatable.",
        ),
        click.option("--archive", type=PATH, metavar="DIR", help="The archive folder."),
        click.option(
            "--settle", type=float, metavar="SECONDS", help="How long a file must be unchanged."
        ),
    )
    @functools.wraps(command)
    def with_source(
        config: Path | None,
        inbox: tuple[Path, ...],
        archive: Path | None,
        settle: float | None,
        **others: Any,
    ) -> Any:
        return command(ConfigSource(config, inbox, archive, settle), **others)

    return with_source


range_options = stacked(
    click.option("--rate", type=float, metavar="HZ", help="Needed if the station has several."),
    click.option("--survey", help="Needed if several surveys have this station."),
    click.option("--start", metavar="TIME", help="From this time, e.g. 2024-05-17T12:00 (UTC)."),
    click.option("--end", metavar="TIME", help="Up to, and not including, this time."),
)
