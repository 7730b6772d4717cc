"""Arguments and options that several commands share."""

import functools
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from ingestd.config import CONFIG_VARIABLE, NAME_AN_ARCHIVE, ConfigSource
from ingestd.errors import ConfigError
from ingestd.text import printable

Command = Callable[..., Any]
_HOUSEKEEPING = (("housekeeping", "sources"),)
_OF_ONE_ARCHIVE = (
    ("retention", "max_age_days"),
    ("retention", "max_total_size"),
    ("health", "metrics_file"),
    ("health", "report_file"),
)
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
scope_options = stacked(
    click.option("--station", help="As `ingestd ls` shows it, without the survey."),
    click.option("--rate", type=float, metavar="HZ", help="All by default."),
    click.option("--survey", help="Needed if several surveys have this station."),
    click.option(
        "--start", metavar="TIME", help="Timesteps that begin at this time (UTC) or later."
    ),
    click.option("--end", metavar="TIME", help="Timesteps that begin before this time."),
)
calibration_option = click.option(
    "--calibration",
    metavar="ID",
    help="In place of timesteps: a calibration, by id, device or file name.",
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
        if named and click.get_current_context().info_name in ("run", "once"):
            _refuse_other_folder(named)
        source = ConfigSource(config, inbox, archive or named, settle)
        if not config and (variable := os.environ.get(CONFIG_VARIABLE)):
            source = _with_variable(source, Path(variable))
        elif named and _is_for_another_archive(source):
            source = replace(source, without=_HOUSEKEEPING)  # the word may have been a slip
        return command(source, **others)

    return run


config_options = stacked(archive_argument, inbox_flags, with_source)


def with_archive(command: Command) -> Command:
    """For commands that only read. Passes `archive`, which may also be one file of it."""

    @stacked(archive_argument, with_source)
    @functools.wraps(command)
    def run(source: ConfigSource, **others: Any) -> Any:
        if not (archive := source.archive_path()):
            raise ConfigError("no archive is set", NAME_AN_ARCHIVE)
        if archive.suffix == ".toml":
            raise click.UsageError("Give the configuration as --config.")
        return command(existing(archive), **others)

    return run


def existing(archive: Path) -> Path:
    try:
        archive.stat()
    except OSError as error:
        reason = f"there is no archive to be read here ({error.strerror})"
        raise ConfigError(reason, "Check the path.", path=printable(archive)) from error
    return archive


def is_archive(folder: Path) -> bool:
    return os.path.isdir(folder / ".ingestd") or any(folder.glob("**/*Hz_*.h5*"))


def _refuse_other_folder(folder: Path) -> None:
    """`ingestd once incoming` is an easy slip, and must not start an archive among the sources."""
    names = sorted(set(os.listdir(folder)) - {"lost+found"}) if os.path.isdir(folder) else []
    if names and not is_archive(folder):
        raise ConfigError(
            f"this is no archive, and holds other things, such as {printable(names[0])}",
            "Give a folder of recordings as --inbox. To make an archive here, give --archive.",
            path=printable(folder),
        )


def _is_same(one: Path, other: Path) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)


def _is_for_another_archive(source: ConfigSource) -> bool:
    with suppress(ConfigError):  # whoever needs the file reports what is wrong with it
        configured = ConfigSource(source.file).archive_path()
        return bool(source.archive and configured and not _is_same(configured, source.archive))
    return False


def _with_variable(given: ConfigSource, file: Path) -> ConfigSource:
    """Nobody sees the variable when they type, so it deletes nothing in folders that they name."""
    source = replace(given, file=file)
    try:
        ConfigSource(file).archive_path()
    except ConfigError as error:
        if given.archive:
            return given
        error.remedy += f" {CONFIG_VARIABLE} names this file."
        raise
    if not _is_for_another_archive(source):
        return replace(source, without=_HOUSEKEEPING if given.inboxes else ())
    return given if given.inboxes else replace(source, without=_HOUSEKEEPING + _OF_ONE_ARCHIVE)
