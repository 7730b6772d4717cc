"""`ingestd simulate`."""

import time
from pathlib import Path
from typing import Any

import click

from ingestd.archive import to_span
from ingestd.cli.output import say
from ingestd.clock import SECOND
from ingestd.simulate import BURST_ENDINGS, CONTINUOUS_ENDINGS, FAULTS, RECEIVER_FAULTS, Station

_RATE = click.FloatRange(0.01, 100_000)


@click.command(context_settings={"show_default": True})
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--intervals", type=click.IntRange(1), default=4, help="How many files of each series."
)
@click.option("--seconds", type=click.IntRange(10), default=60, help="The length of each.")
@click.option("--start", metavar="TIME", help="In UTC. By default the data end about now.")
@click.option(
    "--every",
    type=click.FloatRange(0),
    default=0.0,
    metavar="SECONDS",
    help="Pause between intervals.",
)
@click.option(
    "--instrument",
    "instruments",
    type=click.Choice(["phoenix", "phoenix-binary", "spam"]),
    multiple=True,
    default=["phoenix", "spam"],
    help="Repeatable. phoenix is EMpower's export, and phoenix-binary the receiver's own files.",
)
@click.option(
    "--fault",
    "faults",
    type=click.Choice(list(FAULTS)),
    multiple=True,
    help="Strikes the last interval. Repeatable.",
)
@click.option(
    "--serial", type=click.IntRange(1, 99999), default=10431, help="The Phoenix receiver's."
)
@click.option("--site", type=click.IntRange(0, 9999), default=412, help="The SPAM site number.")
@click.option("--phoenix-rate", type=_RATE, default=150.0, metavar="HZ", help="Continuous data.")
@click.option(
    "--burst-rate",
    type=click.FloatRange(0, 100_000),
    default=2400.0,
    metavar="HZ",
    help="Bursts; 0 for none.",
)
@click.option("--spam-rate", type=_RATE, default=250.0, metavar="HZ", help="SPAM data.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Of the noise.")
def simulate(start: str | None, every: float, serial: int, site: int, **settings: Any) -> None:
    """Write the files of a simulated station.

    It has a Phoenix receiver, a SPAM logger and their calibrations.
    Use a trial inbox and archive: simulated data are stored like any other.
    """
    length = settings["seconds"]
    ends_now = (int(time.time()) // length - settings["intervals"]) * length
    first = to_span(start, None).start_ns // SECOND if start else ends_now
    station = Station(start=first, serial=str(serial), site=f"{site:04d}", **settings)
    if "level_shift" in station.faults and station.intervals < 4:
        raise click.UsageError("A level shift needs three healthy intervals before it.")
    if {"gap", "overlap"} & set(station.faults) and station.intervals < 2:
        raise click.UsageError("A gap or an overlap needs an interval before it.")
    if "phoenix-binary" in station.instruments:
        is_known = station.phoenix_rate in CONTINUOUS_ENDINGS and station.burst_rate in (
            0,
            *BURST_ENDINGS,
        )
        if not is_known or station.seconds > 3600:
            raise click.UsageError(
                "A receiver writes 30 or 150 Hz, bursts at 2400, 24000 or 96000 Hz, "
                "and at most 3600 seconds a file."
            )
    elif set(RECEIVER_FAULTS) & set(station.faults):
        raise click.UsageError("Only --instrument phoenix-binary tells of its battery and its GPS.")
    count = len(list(station.write_calibrations()))
    for number in range(station.intervals):
        time.sleep(every if number else 0)
        count += len(list(station.write_interval(number)))
    say(f"{count} files written to {station.folder}")
