"""Thin commands. Each module is imported only when one of its commands is wanted."""

import importlib
import sys
from typing import Any, NamedTuple

import click

from ingestd import __version__
from ingestd.errors import ConfigError, IngestdError, QueryError, TooLittleDataError
from ingestd.text import printable

__all__ = ["cli"]


class _Listed(NamedTuple):
    module: str
    example: str


_GROUPS = {
    "Storing": {
        "run": _Listed("ingest", "--inbox incoming --archive archive"),
        "once": _Listed("ingest", "--config config.toml"),
        "retry": _Listed("requests", "--all --config config.toml"),
        "salvage": _Listed("requests", "incoming/cut-file --config config.toml"),
    },
    "Checking": {
        "status": _Listed("status", "archive"),
        "ls": _Listed("ls", "archive"),
        "verify": _Listed("verify", "archive --quick"),
        "inspect": _Listed("inspect", "incoming/*"),
    },
    "Correcting": {
        "history": _Listed("history", "archive --station 0412"),
        "amend": _Listed("correct", "--config config.toml --dry-run"),
        "withdraw": _Listed("correct", "archive --station 0412 --reason 'bench test'"),
        "reinstate": _Listed("correct", "archive --station 0412"),
        "revert": _Listed("correct", "archive --station 0412 --revision 1"),
    },
    "Copying and healing": {
        "merge": _Listed("merge", "archive backup"),
        "repair": _Listed("repair", "archive --from backup"),
    },
    "Using the data": {
        "estimate": _Listed("estimate", "archive --station 0412 -o 0412.edi"),
        "report": _Listed("report", "archive -o report.html"),
        "plot": _Listed("plot", "archive --station 0412 -o 0412.png"),
        "export": _Listed("export", "archive --station 0412 --format csv -o 0412.csv"),
        "derive": _Listed("derive", "--config config.toml --station 0412"),
    },
    "Setting up and tidying": {
        "check-config": _Listed("check_config", "config.toml"),
        "simulate": _Listed("simulate", "trial --fault gap"),
        "prune": _Listed("prune", "--config config.toml --dry-run"),
    },
}
_COMMANDS = {name: listed for group in _GROUPS.values() for name, listed in group.items()}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if not (listed := _COMMANDS.get(cmd_name)):
            return None
        module = importlib.import_module(f"{__name__}.{listed.module}")
        command: click.Command = getattr(module, cmd_name.replace("-", "_"))
        command.epilog = f"\b\nExample:\n  ingestd {cmd_name} {listed.example}"
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS)) + 2
        for title, group in _GROUPS.items():
            with formatter.section(title):
                for name, listed in group.items():
                    command = self.get_command(ctx, name)
                    assert command
                    formatter.write(f"  {name:<{width}}{command.get_short_help_str(64)}\n")
                    formatter.write(f"  {'':<{width}}$ ingestd {name} {listed.example}\n")

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (IngestdError, OSError) as error:
            click.echo(f"ingestd: {printable(str(error))}", err=True)
            is_wrong_call = isinstance(error, ConfigError | QueryError)
            sys.exit(2 if is_wrong_call and not isinstance(error, TooLittleDataError) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def cli() -> None:
    """Store magnetotelluric recordings in a checksummed TSERT archive.

    Name the archive as an argument, with --archive, or through the configuration: --config FILE, or
    the variable INGESTD_CONFIG.

    Exit codes: 0 all is well, 1 the data need attention, 2 the call or the configuration is wrong.
    `status` follows the Nagios codes instead.
    """
