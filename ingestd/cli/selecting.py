"""The options with which `plot` and `export` choose their data, and their output file."""

import functools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import click

from ingestd.archive import DamagedFileWarning, FileName, Selection, SeriesFinder, Target, to_span
from ingestd.cli.options import Command, range_options, stacked, with_archive
from ingestd.cli.output import exit_on_damage
from ingestd.errors import ConfigError
from ingestd.model import Polarity, Units
from ingestd.text import printable


def selection_options(command: Command) -> Command:
    """Passes the command `selection` and `output`."""

    @stacked(
        click.option("--station", help="As `ingestd ls` shows it, without the survey."),
        range_options,
        click.option(
            "--channel", multiple=True, help="As recorded, or Ex to Hz. Repeatable; all by default."
        ),
        click.option(
            "--units",
            type=click.Choice(get_args(Units)),
            help="By default the version's own: volts for base.",
        ),
        click.option("--version", default="base", show_default=True, help="A stored version."),
        click.option(
            "--lowpass",
            type=float,
            metavar="HZ",
            help="The receiver's low-pass filter, if the archive does not know it.",
        ),
        click.option(
            "--polarity",
            type=click.Choice(get_args(Polarity)),
            help="Overrides the stored spam_polarity.",
        ),
        click.option(
            "-o",
            "--output",
            type=click.Path(dir_okay=False, path_type=Path),
            required=True,
            help="The file to write.",
        ),
    )
    @with_archive
    @functools.wraps(command)
    def with_selection(archive: Path, output: Path, **given: Any) -> None:
        check_output(output, archive)
        selection = Selection(
            finder=SeriesFinder(archive),
            span=to_span(given.pop("start"), given.pop("end")),
            channels=given.pop("channel") or None,
            target=Target(given.pop("units"), given.pop("polarity"), given.pop("lowpass")),
            **{name: given.pop(name) for name in ("station", "rate", "survey", "version")},
        )
        with warnings.catch_warnings(action="ignore", category=DamagedFileWarning):
            command(selection, output, **given)
        exit_on_damage(selection.finder.damaged)

    return with_selection


def check_output(output: Path, archive: Path) -> None:
    target = output.resolve()
    is_inside = target.is_relative_to(archive.resolve()) and target.suffix == ".h5"
    if (
        is_inside
        or target == archive.resolve()
        or (FileName.parse(target.name) and target.exists())
    ):
        reason = "this would replace an archive file, or be taken for one"
        raise ConfigError(reason, "Choose another name or folder.", path=printable(output))
    if not target.parent.is_dir():
        raise ConfigError("there is no such folder", "Create it.", path=printable(output.parent))


@contextmanager
def written_whole(output: Path) -> Iterator[Path]:
    """A path to write instead. A failure leaves neither half a file nor an older one damaged."""
    if output.exists() and not output.is_file():  # such as /dev/stdout
        yield output
        return
    output = output.resolve()
    temporary = output.with_name(f".{os.getpid()}.{output.name}")
    try:
        yield temporary
        temporary.replace(output)
    finally:
        temporary.unlink(missing_ok=True)
