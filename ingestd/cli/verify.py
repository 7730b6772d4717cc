"""`ingestd verify`."""

import re
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import click
import msgspec

from ingestd.archive import (
    Finding,
    Unchecked,
    archive_of,
    check_files,
    check_soundings,
    missing_parts,
    note_damage,
    select_files,
    unreadable_folders,
)
from ingestd.cli.options import json_option, with_archive
from ingestd.cli.output import print_json, progress_bar, say
from ingestd.cli.terminal import showing_events
from ingestd.service import emit, publish_noted_damage


def _parse_slice(_context: object, _option: object, text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d+|today)/([1-9]\d*)", text)
    if found and found[1] == "today":
        return int(time.time() // 86400) % int(found[2]) + 1, int(found[2])
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise click.BadParameter("write N/M with N from 1 to M, or today/M")
    return int(found[1]), int(found[2])


@click.command()
@click.option("--quick", is_flag=True, help="Check everything but the samples and their times.")
@click.option(
    "--slice",
    "part",
    default="1/1",
    metavar="N/M",
    callback=_parse_slice,
    help="Check the Nth of M shares of the files. today/M takes the next share each day.",
)
@click.option("--log", "as_events", is_flag=True, help="Report as log events, for a timer.")
@json_option
@with_archive
def verify(
    archive: Path, quick: bool, part: tuple[int, int], as_events: bool, as_json: bool
) -> None:
    """Check an archive folder, or one file, against its checksums.

    It is safe beside a running daemon.
    """
    paths = select_files(archive, *part)
    found: list[Finding | Unchecked] = []
    sizes = {path: path.stat().st_size if path.exists() else 0 for path in paths}
    unshown, timesteps = sum(sizes.values()), 0

    def advance(done: int) -> None:
        """`done` counts unpacked bytes, which are more than the files' own."""
        nonlocal unshown
        progress.advance(step := min(done, unshown))
        unshown -= step

    def report(finding: Finding | Unchecked) -> None:
        found.append(finding)
        if as_events:
            _log(finding)
        elif not as_json:
            say(_line(finding))

    with (
        showing_events(every_event=True),
        progress_bar("Verifying") as progress,
        closing(check_files(sizes, advance, quick=quick)) as files,
    ):
        progress.expect(unshown)
        soundings = list(check_soundings(archive, *part))
        for each in (*unreadable_folders(archive), *filter(None, soundings)):
            report(each)
        for path, inside, count in files:
            own = [*missing_parts([path] if archive.is_dir() else []), *inside]
            for finding in own:
                report(finding)
            _remember(path, own, quick=quick)
            timesteps += count
        for root in filter(None, set(map(archive_of, paths))):
            publish_noted_damage(root)
        findings = [each for each in found if isinstance(each, Finding)]
        unchecked = [each for each in found if isinstance(each, Unchecked)]
        checked = {"files": len(paths) - len(unchecked), "timesteps": timesteps}
        if as_events:
            emit("archive.verified", **checked, findings=len(findings), unchecked=len(unchecked))
    if as_json and not as_events:
        print_json(
            {**checked, "soundings": len(soundings), "findings": findings, "unchecked": unchecked}
        )
    elif not as_events:
        verdict = f"{len(findings)} findings" if findings else "no damage found"
        lacking = f"; {len(unchecked)} more could not be checked" if unchecked else ""
        also = f", {len(soundings)} soundings" if soundings else ""
        line = f"{checked['files']} files, {timesteps} timesteps{also}: {verdict}{lacking}"
        say(
            line
            if findings or len(unchecked) < len(paths) or not paths
            else "No file could be checked."
        )
    sys.exit(1 if findings or unchecked else 0)


def _remember(path: Path, found: list[Finding | Unchecked], *, quick: bool) -> None:
    """For `status` and the metrics."""
    damage = next((each for each in found if isinstance(each, Finding)), None)
    with suppress(OSError):  # a reader may verify too
        if damage or not (found or quick):
            note_damage(path, damage)


def _log(finding: Finding | Unchecked) -> None:
    if isinstance(finding, Finding):
        emit("archive.damaged", **msgspec.structs.asdict(finding))
        return
    reason = f"{finding.file} could not be checked: {finding.reason}"
    emit(
        "task.failed",
        task="verify",
        reason=reason,
        remedy=finding.remedy,
        traceback=finding.traceback,
    )


def _line(finding: Finding | Unchecked) -> str:
    if isinstance(finding, Unchecked):
        return f"{finding.file} could not be checked: {finding.reason}. {finding.remedy}"
    named = {"timestep": finding.timestep, "version": finding.version, "channel": finding.channel}
    where = ", ".join([finding.file, *(f"{k} {v}" for k, v in named.items() if v)])
    return f"{where}: {finding.reason}. {finding.remedy}"
