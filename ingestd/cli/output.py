"""Tables, JSON and progress bars."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import click
import msgspec

from ingestd.errors import DamagedFileError
from ingestd.model import Tick, no_tick
from ingestd.text import printable


def say(text: str = "") -> None:
    click.echo(printable(text))


def exit_on_damage(left_out: Sequence[DamagedFileError]) -> None:
    for error in left_out:
        click.echo(f"ingestd: left out {printable(str(error))}", err=True)
    if left_out:
        sys.exit(1)


def print_json(value: object) -> None:
    click.echo(json.dumps(msgspec.to_builtins(value), indent=2))


def print_table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich.console import Console  # slow to import, and of no use to the daemon
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for title in titles:
        table.add_column(title, overflow="fold")
    for row in rows:
        # As Text, a name such as [red] is not taken for markup.
        table.add_row(*(Text("-" if cell is None else printable(str(cell))) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as captured:
        console.print(table)
    click.echo("\n".join(line.rstrip() for line in captured.get().splitlines()))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def size_text(size: float) -> str:
    units = ["B", "KiB", "MiB", "GiB", "TiB"]
    while size >= 1024 and len(units) > 1:
        size, units = size / 1024, units[1:]
    return f"{size:.1f} {units[0]}".replace(".0 B", " B")


def duration_text(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if abs(seconds) >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s"


class Progress(NamedTuple):
    advance: Tick
    expect: Callable[[int], None]
    """Adds to the amount of work."""
    describe: Callable[[str], None] = lambda _label: None


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """Shown on a terminal only."""
    if not sys.stderr.isatty():
        yield Progress(no_tick, no_tick)
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task(label, total=None)
        yield Progress(
            lambda done: bar.advance(task, done),
            lambda more: bar.update(task, total=(bar.tasks[0].total or 0) + more),
            lambda label: bar.update(task, description=label),
        )
