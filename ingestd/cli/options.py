"""Arguments and options that several commands share."""

import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ingestd.config import CONFIG_VARIABLE, NAME_AN_ARCHIVE, ConfigSource
from ingestd.errors import ConfigError
from ingestd.text import printable

Command = Callable[..., Any]
_STORING = ("run", "once", "retry", "salvage")
PATH = click.Path(path_type=Path, readable=False)


def stacked(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda c, add: add(c), reversed(decorators), command)


json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
range_options = stacked(
    click.option("--rate", type=float, metavar="HZ", help="Needed if the station has several."),
    click.option("--survey", help="Needed if several surveys have this station."),
    click.option("--start", metavar="TIME", help="From this time, e.g. 2024-05-17T12:00 (UTC)."),
    click.option("--end", metavar="TIME", help="Up to, and not including, this time."),
)
archive_argument = click.argument("named", metavar="[ARCHIVE]", type=PATH, required=False)
_archive_flags = stacked(
    click.option("--archive", type=PATH, metavar="DIR", help="The archive folder."),
    click.option(
        "-c",
        "--config",
        type=PATH,
        metavar="FILE",
        help=f"The configuration file. By default the one in ${CONFIG_VARIABLE}.",
    ),
)
inbox_flags = stacked(
    click.option(
        "--inbox",
        type=PATH,
        metavar="DIR",
        multiple=True,
        help="A folder to take files from. Repeatable.",
    ),
    click.option(
        "--settle", type=float, metavar="SECONDS", help="How long a file must be unchanged."
    ),
)


def with_source(command: Command) -> Command:
    """Passes `source` in place of ARCHIVE, --archive, --config and the `inbox_flags`."""

    @_archive_flags
    @functools.wraps(command)
    def run(
        archive: Path | None,
        config: Path | None,
        named: Path | None = None,
        inbox: tuple[Path, ...] = (),
        settle: float | None = None,
        **others: Any,
    ) -> Any:
        if named and archive and not _is_same(named, archive):
            both = f"{printable(named)} and {printable(archive)}"
            raise click.UsageError(f"Two archives are named, {both}. Name one.")
        if (
            named
            and click.get_current_context().info_name in _STORING
            and (stranger := _foreign_entry(named))
        ):
            raise ConfigError(
                f"this is no archive, and holds other things, such as {printable(stranger)}",
                "Give a folder of recordings as --inbox. To make an archive here, give --archive.",
                path=printable(named),
            )
        archive = archive or named
        config = config or _config_from_variable(archive if inbox else None)
        return command(ConfigSource(config, inbox, archive, settle), **others)

    return run


config_options = stacked(archive_argument, inbox_flags, with_source)


def with_archive(command: Command) -> Command:
    """For commands that only read. Passes `archive`, which may also be one file of it."""

    @stacked(archive_argument, with_source)
    @functools.wraps(command)
    def run(source: ConfigSource, **others: Any) -> Any:
        if not (archive := source.archive_path()):
            raise ConfigError("no archive is set", NAME_AN_ARCHIVE)
        return command(existing(archive), **others)

    return run


def existing(archive: Path) -> Path:
    try:
        archive.stat()
    except OSError as error:
        reason = f"there is no archive to be read here ({error.strerror})"
        raise ConfigError(reason, "Check the path.", path=printable(archive)) from error
    return archive


def _foreign_entry(folder: Path) -> str | None:
    """`ingestd once incoming` is an easy slip, and must not start an archive among the sources."""
    names = sorted(set(os.listdir(folder)) - {"lost+found"}) if os.path.isdir(folder) else []
    is_archive = ".ingestd" in names or any(folder.glob("**/*Hz_*.h5*"))
    return names[0] if names and not is_archive else None


def _is_same(one: Path, other: Path) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)


def _config_from_variable(archive_with_own_inbox: Path | None) -> Path | None:
    """A trial on other folders must not inherit the server's housekeeping or retention."""
    if not (named := os.environ.get(CONFIG_VARIABLE)):
        return None
    configured = archive_with_own_inbox and ConfigSource(Path(named)).archive_path()
    if not archive_with_own_inbox or not configured or _is_same(configured, archive_with_own_inbox):
        return Path(named)
    if sys.stderr.isatty():
        note = (
            f"{CONFIG_VARIABLE} is for another archive, and is not used. Give --config to use it."
        )
        click.echo(note, err=True)
    return None
