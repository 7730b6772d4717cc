"""Export to MTH5. A new run begins at every gap, and at every change of set-up."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from loguru import logger
from mt_metadata.timeseries import Auxiliary, Electric, Magnetic, Run
from mth5.mth5 import MTH5

from ingestd import __version__
from ingestd.archive import RowRange, Selection, Series, SeriesReader, StoredFrame, channel_units
from ingestd.clock import iso, offset_ns
from ingestd.export.mth5_filters import UNIT_NAMES, Chain, chain_for, to_filters
from ingestd.model import Channel, Tick

_BLOCK_SAMPLES = 1 << 20
_CHUNK_SAMPLES = 1 << 16
_Setup = dict[str, tuple[Channel, Chain]]


class _Run(NamedTuple):
    row_ranges: list[RowRange]
    setup: _Setup
    """By the name of the channel in the MTH5 file."""


def write_mth5(selection: Selection, path: Path, tick: Tick) -> list[str]:
    """Returns notes for the user."""
    readers = selection.readers()
    notes: dict[str, None] = {}
    logger.disable("mth5")  # it narrates every step on standard output
    file = MTH5(file_version="0.2.0")
    # mth5 would choose the latest layout, and no HDF5 before 2.0 opens that.
    file.open_mth5(path, mode="w", libver=("v110", "v110"))
    try:
        first = next(iter(readers))
        survey = file.add_survey(_identifier(first.survey or "survey"))
        station = survey.stations_group.add_station(_identifier(first.station))
        filters: set[str] = set()
        for series, reader in readers.items():
            for number, run in enumerate(_runs(reader, selection), start=1):
                _describe_station(station, series, run.row_ranges[0].stored)
                for channel, chain in run.setup.values():
                    for each in (f for f in to_filters(chain) if f.name not in filters):
                        filters.add(each.name)
                        survey.filters_group.add_filter(each)
                    if chain.lacking:
                        notes[f"the response of {channel.name} is incomplete: {chain.lacking}"] = (
                            None
                        )
                # mth5 0.6.9 loses its own compression settings on the way to a station.
                for option, value in file.dataset_options.items():
                    setattr(station, option, value)
                _write_run(station, f"sr{_identifier(series.rate)}_{number:04d}", run, reader, tick)
        station.update_metadata()
        survey.update_metadata()
    finally:
        file.close_mth5()
    return list(notes)


def _identifier(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]", "_", name)


def _runs(reader: SeriesReader, selection: Selection) -> Iterator[_Run]:
    with reader.fetcher:
        names, _ = channel_units(reader, selection.span, selection.channels)
    row_ranges, run, samples = reader.row_ranges(selection.span), None, 0
    while True:
        with reader.fetcher:
            if not (rows := next(row_ranges, None)):
                break
            same_timestep = run and rows.stored is run.row_ranges[-1].stored
            setup = run.setup if run and same_timestep else _setup(reader, rows.stored, list(names))
        if run and setup == run.setup and _continues(run.row_ranges[0], samples, rows):
            run.row_ranges.append(rows)
            samples += rows.samples
            continue
        if run:
            yield run
        run, samples = _Run([rows], setup) if setup else None, rows.samples
    if run:
        yield run


def _continues(first: RowRange, samples: int, rows: RowRange) -> bool:
    """MTH5 keeps only a run's start, so slips too small to be gaps must not add up either."""
    due_ns = first.start_ns + offset_ns(first.first + samples, first.rate)
    return rows.rate == first.rate and abs(rows.span.start_ns - due_ns) <= 1000


def _setup(reader: SeriesReader, stored: StoredFrame, names: list[str]) -> _Setup:
    target = reader.target._replace(units=reader.target.units or stored.frame.info.units)
    load = functools.partial(reader.fetcher.calibration, stored.path)
    setup: _Setup = {}
    for channel in dict.fromkeys(filter(None, map(stored.find, names))):
        name = _identifier(channel.component or channel.name).lower()
        while name in setup:
            name += "_2"
        setup[name] = channel, chain_for(stored.metadata, channel, target, load)
    return setup


def _describe_station(station: Any, series: Series, stored: StoredFrame) -> None:
    position, location = stored.metadata.position, station.metadata.location
    if position.latitude is None or position.longitude is None or location.latitude:
        return
    location.latitude, location.longitude = (
        position.latitude,
        (position.longitude + 180) % 360 - 180,
    )
    location.elevation = position.elevation_m
    location.declination.value = position.declination_deg or 0.0
    station.metadata.geographic_name = series.station
    station.metadata.provenance.software.name = "ingestd"
    station.metadata.provenance.software.version = __version__
    station.write_metadata()


def _write_run(station: Any, name: str, run: _Run, reader: SeriesReader, tick: Tick) -> None:
    first, total = run.row_ranges[0], sum(rows.samples for rows in run.row_ranges)
    run_metadata = Run(id=name, sample_rate=float(first.rate))
    run_metadata.data_logger.id = first.stored.metadata.instrument
    group = station.add_run(name, run_metadata=run_metadata)
    as_stored = reader.target.units in (None, first.stored.frame.info.units)
    single = as_stored and all(p.stored.frame.info.dtype == "float32" for p in run.row_ranges)
    datasets = {}
    for component, (channel, chain) in run.setup.items():
        metadata = _channel_metadata(component, channel, chain, run)
        datasets[channel.name] = group.add_channel(
            component,
            metadata.type,
            None,
            channel_dtype="float32" if single else "float64",
            shape=(total,),
            chunks=(min(total, _CHUNK_SAMPLES),),
            channel_metadata=metadata,
        ).hdf5_dataset
    done = 0
    for rows in run.row_ranges:
        for skip in range(0, rows.samples, _BLOCK_SAMPLES):
            block = rows.cut(skip, _BLOCK_SAMPLES)
            with reader.fetcher:
                values = [reader.values(block, recorded) for recorded in datasets]
            for dataset, samples in zip(datasets.values(), values, strict=True):
                dataset[done : done + block.samples] = samples
            done += block.samples
            tick(block.samples)
    group.update_metadata()


def _channel_metadata(component: str, channel: Channel, chain: Chain, run: _Run) -> Any:
    kind = {"electric": Electric, "magnetic": Magnetic}.get(channel.kind, Auxiliary)
    metadata = kind(component=component, sample_rate=float(run.row_ranges[0].rate))
    metadata.units = UNIT_NAMES[chain.unit]
    metadata.time_period.start = iso(run.row_ranges[0].span.start_ns)
    metadata.time_period.end = iso(run.row_ranges[-1].last_ns)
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
