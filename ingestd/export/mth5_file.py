"""Export to MTH5, with a station for each place.

mth5 takes a second to make a run, and reads all runs whenever a station is asked about. So it makes
one pattern for each set-up, and the runs are copies of that.
"""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from loguru import logger
from mt_metadata import timeseries
from mth5.mth5 import MTH5

from ingestd import __version__
from ingestd.archive import Selection, Series, SeriesReader
from ingestd.clock import iso, rate_label
from ingestd.export.mth5_filters import UNIT_NAMES, Chain, to_filters
from ingestd.export.mth5_runs import SAME_PLACE_M, Run, identifier, runs_of
from ingestd.model import Channel, Position, Tick
from ingestd.text import printable

_BLOCK_SAMPLES = 1 << 20
_CHUNK_SAMPLES = 1 << 16
_LONGEST_NAME, _LONGEST_RATE = 27, 11


def write_mth5(selection: Selection, path: Path, tick: Tick) -> list[str]:
    """Returns notes for the user."""
    readers = selection.readers()
    logger.disable("mth5")  # it narrates every step on standard output
    file = MTH5(file_version="0.2.0")
    # mth5 would choose the latest layout, and no HDF5 before 2.0 opens that.
    file.open_mth5(path, mode="w", libver=("v110", "v110"))
    try:
        writer = _Writer(file, next(iter(readers)), tick)
        for reader in readers.values():
            for run in runs_of(reader, selection):
                writer.add(run, reader)
        return writer.finish()
    finally:
        file.close_mth5()


def _hold_metadata_cache(file: Any) -> None:
    """On closing, mth5 visits every channel, and HDF5 would grow its cache by 200 MB for that."""
    config = file.id.get_mdc_config()
    config.max_size = config.initial_size
    file.id.set_mdc_config(config)


def _time(instant_ns: int) -> str:
    """As mth5 spells it."""
    whole, _, fraction = iso(instant_ns).removesuffix("Z").partition(".")
    return (
        f"{whole}{'.' * bool(fraction)}{fraction.ljust(-(-len(fraction) // 6) * 6, '0')[:9]}+00:00"
    )


class _Place:
    def __init__(self, station: Any, position: Position) -> None:
        self.station, self.position = station, position
        self.runs: list[str] = []
        self.instants: list[int] = []
        self.components: set[str] = set()

    def describe(self, series: Series) -> None:
        position = self.position
        self.station.hdf5_group.attrs.update(
            {
                "geographic_name": printable(series.station),
                "location.latitude": position.latitude or 0.0,
                "location.longitude": self.longitude,
                "location.elevation": position.elevation_m or 0.0,
                "location.declination.value": position.declination_deg or 0.0,
                "provenance.software.name": "ingestd",
                "provenance.software.version": __version__,
                "time_period.start": _time(min(self.instants)),
                "time_period.end": _time(max(self.instants)),
                "run_list": json.dumps(self.runs),
                "channels_recorded": json.dumps(sorted(self.components)),
            }
        )

    @property
    def longitude(self) -> float:
        own = self.position.longitude or 0.0
        return own if abs(own) <= 180 else (own + 180) % 360 - 180


class _Writer:
    def __init__(self, file: Any, series: Series, tick: Tick) -> None:
        self._file, self._series, self._tick = file, series, tick
        self._notes: dict[str, None] = {}
        self._survey = file.add_survey(self._named("survey", series.survey or "survey"))
        _hold_metadata_cache(self._survey.hdf5_group.file)
        self._name = self._named("station", series.station)
        self._places: list[_Place] = []
        self._patterns: dict[object, Any] = {}
        self._filters: set[str] = set()
        self._runs: Counter[str] = Counter()
        self._not_finite: Counter[str] = Counter()

    def _note(self, text: str) -> None:
        self._notes[text] = None

    def _named(self, what: str, name: str) -> str:
        if (own := identifier(name, _LONGEST_NAME)) != name:
            self._note(f"the {what} {name} is called {own}, since mth5 takes no such name")
        return own

    def _place(self, run: Run) -> _Place:
        """A run without a position belongs to the place of the one before."""
        for place in reversed(self._places):
            if (place.position.metres_to(run.position) or 0) <= SAME_PLACE_M:
                place.position = place.position if place.position.is_known else run.position
                return place
        name = self._name
        if self._places:
            name += f"_{len(self._places) + 1}"
            metres, since = self._places[0].position.metres_to(run.position), run.row_ranges[0].span
            self._note(
                f"at {iso(since.start_ns)} the instrument is {metres:.0f} m away: station {name}"
            )
        station = self._survey.stations_group.add_station(name)
        # mth5 0.6.9 loses its own compression settings on the way to a station.
        for option, value in self._file.dataset_options.items():
            setattr(station, option, value)
        self._places.append(_Place(station, run.position))
        return self._places[-1]

    def _pattern(self, place: _Place, run: Run, dtype: str, samples: int) -> Any:
        first, chunk = run.row_ranges[0], min(_CHUNK_SAMPLES, 1 << (samples - 1).bit_length())
        key = tuple(run.setup.items()), first.rate, first.stored.metadata.instrument, dtype, chunk
        if key not in self._patterns:
            name = f"pattern_{len(self._patterns)}"
            metadata = timeseries.Run(id=name, sample_rate=float(first.rate))
            metadata.data_logger.id = first.stored.metadata.instrument
            group = place.station.add_run(name, run_metadata=metadata)
            for component, (channel, chain) in run.setup.items():
                self._introduce(component, channel, chain)
                own = _channel_metadata(component, channel, chain, float(first.rate))
                shape = {"shape": (1,), "max_shape": (None,), "chunks": (chunk,)}
                group.add_channel(
                    component, own.type, None, channel_dtype=dtype, channel_metadata=own, **shape
                )
            group.update_metadata()
            # Out of the station, where mth5 would read it again and again.
            group.hdf5_group.file.move(group.hdf5_group.name, name)
            self._patterns[key] = group.hdf5_group.file[name]
        return self._patterns[key]

    def _introduce(self, component: str, channel: Channel, chain: Chain) -> None:
        for each in (f for f in to_filters(chain) if f.name not in self._filters):
            self._filters.add(each.name)
            self._survey.filters_group.add_filter(each)
        if chain.lacking:
            self._note(f"the response of {channel.name} is incomplete: {chain.lacking}")
        if component != (channel.component or channel.name).lower():
            self._note(f"the channel {channel.name} is called {component}")

    def add(self, run: Run, reader: SeriesReader) -> None:
        first, place = run.row_ranges[0], self._place(run)
        samples, rate = sum(rows.samples for rows in run.row_ranges), rate_label(first.rate)
        if first.rate > 1 and first.rate.denominator > 1:
            self._note(f"the file states {rate} Hz, which mth5 rounds to whole hertz when it loads")
        as_stored = reader.target.units in (None, first.stored.frame.info.units)
        single = as_stored and all(p.stored.frame.info.dtype == "float32" for p in run.row_ranges)
        self._runs[prefix := f"sr{rate.replace('.', 'p')[:_LONGEST_RATE]}"] += 1
        name, station = f"{prefix}_{self._runs[prefix]:04d}", place.station.hdf5_group
        station.copy(self._pattern(place, run, "float32" if single else "float64", samples), name)
        group, instants = station[name], (first.span.start_ns, run.row_ranges[-1].last_ns)
        datasets = {channel.name: group[component] for component, (channel, _) in run.setup.items()}
        group.attrs["id"] = name
        for node in (group, *datasets.values()):
            node.attrs["time_period.start"], node.attrs["time_period.end"] = map(_time, instants)
        for dataset in datasets.values():
            dataset.resize((samples,))
        self._fill(datasets, run, reader)
        place.runs.append(name)
        place.instants += instants
        place.components.update(run.setup)

    def _fill(self, datasets: dict[str, Any], run: Run, reader: SeriesReader) -> None:
        done = 0
        for rows in run.row_ranges:
            for skip in range(0, rows.samples, _BLOCK_SAMPLES):
                block = rows.cut(skip, _BLOCK_SAMPLES)
                with reader.fetcher:
                    values = {recorded: reader.values(block, recorded) for recorded in datasets}
                for recorded, samples in values.items():
                    datasets[recorded][done : done + block.samples] = samples
                    self._not_finite[recorded] += int(np.count_nonzero(~np.isfinite(samples)))
                done += block.samples
                self._tick(block.samples)

    def finish(self) -> list[str]:
        survey = self._survey.hdf5_group
        for pattern in self._patterns.values():
            del survey.file[pattern.name]
        for place in self._places:
            place.describe(self._series)
            if not place.position.is_known:
                self._note("no position is known, and the file says 0 N 0 E. Set one, and amend")
            elif "elevation_m" in place.position.assumed:
                self._note("no elevation is known, and the file says 0 m")
        if counts := ", ".join(f"{n} in {name}" for name, n in self._not_finite.items() if n):
            self._note(
                f"some samples are NaN or infinite ({counts}), and aurora then loses its longer "
                "periods. For that, export a version with fill_nan, or a range without them"
            )
        instants = [each for place in self._places for each in place.instants]
        latitudes = [place.position.latitude or 0.0 for place in self._places]
        longitudes = [place.longitude for place in self._places]
        survey.attrs.update(
            {
                "name": printable(self._series.survey or ""),
                "time_period.start_date": iso(min(instants, default=0))[:10],
                "time_period.end_date": iso(max(instants, default=0))[:10],
                "northwest_corner.latitude": max(latitudes, default=0.0),
                "northwest_corner.longitude": min(longitudes, default=0.0),
                "southeast_corner.latitude": min(latitudes, default=0.0),
                "southeast_corner.longitude": max(longitudes, default=0.0),
            }
        )
        return list(self._notes)


def _channel_metadata(component: str, channel: Channel, chain: Chain, rate: float) -> Any:
    kinds = {"electric": timeseries.Electric, "magnetic": timeseries.Magnetic}
    kind = kinds.get(channel.kind, timeseries.Auxiliary)
    metadata = kind(component=component, sample_rate=rate)
    metadata.units = UNIT_NAMES[chain.unit]
    metadata.measurement_azimuth = channel.azimuth_deg or 0.0
    metadata.measurement_tilt = channel.tilt_deg or 0.0
    remarks = [f"recorded as {channel.name}", *(f"{name} assumed" for name in channel.assumed)]
    metadata.comments.value = "; ".join([*remarks, *filter(None, [chain.lacking])])
    if channel.kind == "electric":
        metadata.dipole_length = abs(channel.dipole_m or 0.0)
    elif channel.kind == "magnetic" and channel.sensor:
        metadata.sensor.id = channel.sensor
    for stage, each in enumerate(to_filters(chain), start=1):
        metadata.add_filter(name=each.name, applied=True, stage=stage)
    return metadata
