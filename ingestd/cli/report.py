"""`ingestd report`."""

from pathlib import Path

import click
from msgspec.structs import replace

from ingestd.cli.options import config_options, existing
from ingestd.cli.selecting import check_output, written_whole
from ingestd.config import ConfigSource
from ingestd.service import render_report


@click.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="The file to write.",
)
@config_options
def report(source: ConfigSource, output: Path) -> None:
    """Write one web page of alerts, health and soundings.

    It needs no network and no server. health.report_file has the daemon keep one fresh.
    """
    config = source.load(need_inbox=False)
    check_output(output, existing(config.root))
    with written_whole(output) as path:
        path.write_text(
            render_report(replace(config, health=replace(config.health, report_file=None))), "utf-8"
        )
