"""`ingestd prune`."""

import click
from msgspec.structs import replace

from ingestd.archive import Catalogue
from ingestd.cli.options import config_options
from ingestd.cli.terminal import showing_events
from ingestd.config import ConfigSource
from ingestd.errors import ConfigError
from ingestd.model import no_tick


@click.command()
@click.option("--dry-run", is_flag=True, help="Only name the files.")
@config_options
def prune(source: ConfigSource, dry_run: bool) -> None:
    """Apply the configured retention now.

    It goes by the server's clock as it stands, and has none of the daemon's safeguards.
    """
    from ingestd.service import Correction, apply_retention, catch_up

    config = source.load(need_inbox=False)
    rules = replace(config.retention, dry_run=dry_run or config.retention.dry_run)
    if not rules.max_age_days and not rules.max_total_size:
        remedy = "Set retention.max_age_days or retention.max_total_size."
        raise ConfigError("no retention is configured", remedy)
    with showing_events(every_event=True):
        apply_retention(Catalogue(config.root), rules, no_tick, set())
        if not rules.dry_run and config.root.is_dir():
            catch_up(config, source.file, Correction((), accepts_clock=True))
