"""`ingestd simulate`."""

import time
from pathlib import Path
from typing import Any

import click

from ingestd.archive import to_span
from ingestd.cli.output import say
from ingestd.clock import SECOND
from ingestd.simulate import (
    BURST_ENDINGS,
    CONTINUOUS_ENDINGS,
    FAULTS,
    RECEIVER_FAULTS,
    WIRING_FAULTS,
    Earth,
    Ground,
    Layers,
    Sky,
    Station,
)

_RATE = click.FloatRange(0.01, 100_000)


def _layers(_context: object, _option: object, text: str | None) -> Layers | None:
    if text is None:
        return None
    try:
        *upper, (last,) = [tuple(map(float, each.split(":"))) for each in text.split(",")]
        layers = Layers(
            (*(ohm_m for ohm_m, _ in upper), last), tuple(metres for _, metres in upper)
        )
    except ValueError:
        raise click.BadParameter(
            "write it as 100:2000,10, with no thickness for the last"
        ) from None
    if not all(1e-6 < each < 1e9 for each in (*layers.ohm_m, *layers.metres)):
        raise click.BadParameter("resistivities and thicknesses must be above 0")
    return layers


def _ground(settings: dict[str, Any], last_interval: int) -> Ground | None:
    """Takes its own options out of the settings."""
    names = (
        "earth",
        "across",
        "strike",
        "change",
        "change_at",
        "wiring",
        "wiring_at",
        "noise_bursts",
    )
    given, noise = {name: settings.pop(name) for name in names}, settings.pop("noise")
    if not given["earth"]:
        if needing := next((name for name, value in given.items() if value), None):
            raise click.UsageError(f"--{needing.replace('_', '-')} needs --earth.")
        return None

    def instant(name: str, default: int) -> int:
        if given[f"{name}_at"] and not given[name]:
            raise click.UsageError(f"--{name}-at needs --{name}.")
        return to_span(text, None).start_ns // SECOND if (text := given[f"{name}_at"]) else default

    earth = Earth(given["earth"], given["across"], given["strike"])
    return Ground(
        earth,
        Sky(settings["seed"], noise, given["noise_bursts"]),
        given["change"] and earth._replace(along=given["change"]),
        instant("change", last_interval),
        given["wiring"],
        instant("wiring", 0),
    )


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
@click.option(
    "--earth",
    metavar="LAYERS",
    callback=_layers,
    help="OHM_M:METRES,...,OHM_M from the top down, such as 100:2000,10. "
    "Without it, the channels are unrelated.",
)
@click.option("--across", metavar="LAYERS", callback=_layers, help="Other layers for the yx mode.")
@click.option("--strike", type=float, default=0.0, metavar="DEGREES", help="Turns that earth.")
@click.option("--change", metavar="LAYERS", callback=_layers, help="What --earth becomes.")
@click.option("--change-at", metavar="TIME", help="In UTC. By default with the last interval.")
@click.option("--wiring", type=click.Choice(WIRING_FAULTS), help="A fault of the lines.")
@click.option("--wiring-at", metavar="TIME", help="In UTC. By default from the start.")
@click.option("--remote", is_flag=True, help="Add a station with the next serial and site.")
@click.option(
    "--noise", type=click.FloatRange(1e-6), default=0.03, help="As a share of the fields."
)
@click.option("--noise-bursts", is_flag=True, help="Add bursts and spikes to every channel.")
def simulate(
    start: str | None, every: float, serial: int, site: int, remote: bool, **settings: Any
) -> None:
    """Write the files of a simulated station.

    It has a Phoenix receiver, a SPAM logger and their calibrations.
    Use a trial inbox and archive: simulated data are stored like any other.
    """
    length = settings["seconds"]
    ends_now = (int(time.time()) // length - settings["intervals"]) * length
    first = to_span(start, None).start_ns // SECOND if start else ends_now
    ground = _ground(settings, first + (settings["intervals"] - 1) * length)
    if remote and not ground:
        raise click.UsageError("--remote needs --earth.")
    station = Station(
        start=first, serial=str(serial), site=f"{site:04d}", ground=ground, **settings
    )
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
    stations = [station.remote(), station] if remote else [station]
    count = len({path for each in stations for path in each.write_calibrations()})
    for number in range(station.intervals):
        time.sleep(every if number else 0)
        count += sum(len(list(each.write_interval(number))) for each in stations)
    say(f"{count} files written to {station.folder}")
