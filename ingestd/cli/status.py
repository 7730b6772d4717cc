"""`ingestd status`."""

import sys
from typing import Any

import click

from ingestd.cli.options import config_options, existing, json_option
from ingestd.cli.output import duration_text, print_json, print_table, say, size_text
from ingestd.config import ConfigSource
from ingestd.errors import IngestdError
from ingestd.service import Status, Verdict, assess_status, subject_of

_PROBLEMS_IN_SUMMARY = 3


class _NagiosCommand(click.Command):
    """A wrong call is UNKNOWN, where the usual exit code 2 would mean CRITICAL."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            error.show()
            sys.exit(Verdict.UNKNOWN)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (IngestdError, OSError, click.UsageError) as error:
            if ctx.params["as_json"]:
                print_json({"status": Verdict.UNKNOWN.name, "problems": [str(error)]})
            else:
                say(f"INGESTD UNKNOWN - {_without_bars(error)}")
            sys.exit(Verdict.UNKNOWN)


@click.command(cls=_NagiosCommand)
@json_option
@config_options
def status(source: ConfigSource, as_json: bool) -> None:
    """Show stations, waiting sets and open alerts.

    Exit codes: 0 OK, 1 WARNING, 2 CRITICAL, 3 UNKNOWN.
    """
    config = source.load(need_inbox=False)
    existing(config.root)
    report = assess_status(config)
    (print_json if as_json else _print)(report)
    sys.exit(Verdict[report.status])


def _without_bars(text: object) -> str:
    """Nagios takes whatever follows a bar, on any line, for performance data."""
    return str(text).replace("|", "\N{BROKEN BAR}")


def _print(report: Status) -> None:
    problems = report.problems[:_PROBLEMS_IN_SUMMARY]
    if more := len(report.problems) - len(problems):
        problems.append(f"and {more} more")
    fine = f"daemon: {report.daemon}; {report.backlog} waiting; {size_text(report.free_bytes)} free"
    summary = _without_bars("; ".join(problems) or fine)
    say(f"INGESTD {report.status} - {summary} | backlog={report.backlog} free={report.free_bytes}B")
    tables: dict[tuple[str, ...], list[tuple[object, ...]]] = {
        ("station", "rate/Hz", "last data", "lag", "coverage", "open alerts"): [
            (
                row.station,
                row.rate and f"{row.rate:g}",
                row.last_data,
                None if row.lag_seconds is None else duration_text(row.lag_seconds),
                row.coverage and f"{row.coverage:.1%}",
                ", ".join(row.alerts) or None,
            )
            for row in report.stations
        ],
        ("station", "as of", "battery", "satellites", "temperature", "saturated frames"): [
            (
                row.station,
                row.as_of,
                row.battery_v and f"{row.battery_v:.2f} V",
                row.satellites,
                f"{row.temperature_c:g} C",
                ", ".join(f"{name} {n}" for name, n in row.saturated_frames.items() if n) or 0,
            )
            for row in report.instruments
        ],
        ("set", "state", "since", "reason"): [
            (row["set"], row["state"], row["since"], row["reason"]) for row in report.sets
        ],
        ("alert", "since", "about", "reason", "remedy"): [
            (row["event"], row["since"], subject_of(row), row["reason"], row["remedy"])
            for row in report.alerts
        ],
    }
    for titles, rows in tables.items():
        if rows:
            say()
            print_table(
                titles, ([c if c is None else _without_bars(c) for c in row] for row in rows)
            )
