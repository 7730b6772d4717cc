"""Thin commands. Each module is imported only when one of its commands is wanted."""

import importlib
import sys
from typing import Any

import click

from ingestd import __version__
from ingestd.errors import ConfigError, IngestdError, QueryError
from ingestd.text import printable

__all__ = ["cli"]

_MODULES = {
    "run": "ingest",
    "once": "ingest",
    "status": "status",
    "retry": "requests",
    "salvage": "requests",
    "ls": "ls",
    "verify": "verify",
    "inspect": "inspect",
    "derive": "derive",
    "prune": "prune",
    "plot": "plot",
    "export": "export",
    "simulate": "simulate",
    "check-config": "check_config",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"{__name__}.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name.replace("-", "_"))
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (IngestdError, OSError) as error:
            click.echo(f"ingestd: {printable(str(error))}", err=True)
            sys.exit(2 if isinstance(error, ConfigError | QueryError) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def cli() -> None:
    """Store magnetotelluric recordings in a checksummed TSERT archive.

    Exit codes: 0 all is well, 1 the data need attention, 2 the call or the configuration is wrong.
    `status` follows the Nagios codes instead.
    """
