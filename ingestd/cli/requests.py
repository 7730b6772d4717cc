"""`ingestd retry` and `ingestd salvage`."""

import functools
import os
import time
from pathlib import Path
from typing import Any

import click

from ingestd.archive import daemon_is_running
from ingestd.cli.ingest import store_once
from ingestd.cli.options import PATH, Command, inbox_flags, is_archive, with_source
from ingestd.cli.output import say
from ingestd.config import ConfigSource
from ingestd.errors import ConfigError, IngestdError
from ingestd.formats import Salvage
from ingestd.service import Request, submit_request
from ingestd.text import printable

_ANSWER_SECONDS = 30


def _with_files(command: Command) -> Command:
    """Passes `source` and `files`. The archive may stand before the files."""
    inner = with_source(command)

    @click.argument("files", metavar="[ARCHIVE] [FILE]...", nargs=-1, type=PATH)
    @inbox_flags
    @functools.wraps(inner)
    def run(files: tuple[Path, ...], **others: Any) -> Any:
        named = files[0] if files and is_archive(files[0]) else None
        for file in (files := files[bool(named) :]):
            if os.path.isdir(file):
                raise click.UsageError(f"{printable(file)} is a folder. Name the files in it.")
            if not os.path.exists(file):
                raise click.UsageError(f"There is no file {printable(file)}.")
        return inner(files=files, named=named, **others)

    return run


@click.command()
@click.option("--all", "everything", is_flag=True, help="Every rejected set.")
@_with_files
def retry(source: ConfigSource, files: tuple[Path, ...], everything: bool) -> None:
    """Try rejected sets again, unchanged as they are."""
    if bool(files) == everything:
        raise click.UsageError("Name the files, or give --all.")
    _carry_out(source, files, None)


@click.command()
@click.option("--keep-zeros", is_flag=True, help="The zeros that end the file are real samples.")
@_with_files
def salvage(source: ConfigSource, files: tuple[Path, ...], keep_zeros: bool) -> None:
    """Store the whole part of an unfinished recording.

    The timestep is marked as partial. If the rest comes after all, it becomes a revision.
    """
    if not files:
        raise click.UsageError("Name the files.")
    _carry_out(source, files, "keep_zeros" if keep_zeros else "whole_part")


def _carry_out(source: ConfigSource, files: tuple[Path, ...], mode: Salvage) -> None:
    config = source.load(need_inbox=False)
    request = Request(tuple(map(os.path.realpath, files)), mode)
    has_daemon = config.root.is_dir() and daemon_is_running(config.root)
    roots = [os.path.realpath(root) for root in (*config.inbox.paths, *config.calibration.folders)]
    for path in request.paths if roots else ():
        if not any(map(Path(path).is_relative_to, roots)):
            raise ConfigError("it is in no inbox", "Move it into one.", path=printable(path))
    if has_daemon:
        _hand_over(config.root, request)
        return
    store_once(source.load(), source.file, request)


def _hand_over(root: Path, request: Request) -> None:
    path, deadline = submit_request(root, request), time.monotonic() + _ANSWER_SECONDS
    while path.exists():
        if time.monotonic() > deadline:
            path.unlink(missing_ok=True)
            raise IngestdError(
                "the ingestd that holds the archive did not take the request",
                "If it is a single run, try again when it has finished.",
            )
        time.sleep(0.1)
    say("The daemon has taken the request. Its log and `ingestd status` show the outcome.")
