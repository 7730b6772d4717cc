"""SPAM `.XTRX`: the XML header of a RAW file."""

import re
from datetime import UTC, datetime
from fractions import Fraction
from xml.etree.ElementTree import Element

from ingestd.clock import from_datetime
from ingestd.errors import BadDataError
from ingestd.formats.parsing import child_text, fields, parse_xml, whole_text
from ingestd.formats.spam.header import Column, SpamHeader, read_position, site_label
from ingestd.text import quoted

_CALENDAR_TIME = re.compile(r"(\d{4})-(\d\d)-(\d\d)\w(\d\d)-(\d\d)-(\d\d)(?:\.(\d{6}))?", re.ASCII)
_HERTZ = ("hz", "hertz")
_SECONDS = ("s", "sec", "secs", "second", "seconds")


def parse_xtrx(data: bytes) -> SpamHeader:
    root = parse_xml(data)
    sites = [site for site in root.findall("Site") if site.find("Channel") is not None]
    if not sites:
        raise BadDataError("there is no Site with a Channel", fields.MEND)
    columns = [
        _column(channel, index)
        for index, site in enumerate(sites)
        for channel in site.findall("Channel")
    ]
    site = sites[min(columns, key=lambda column: column.number).site]
    notes: list[str] = []
    latitude, longitude, altitude, declination = (
        child_text(site, tag) for tag in ("Latitude", "Longitude", "Altitude", "Declination")
    )
    stop = child_text(root, "StopTime")
    return SpamHeader(
        site=site_label(child_text(site, "SiteNumber")),
        raw_name=child_text(root, "DataFilename"),
        rate=_rate(root),
        start_ns=_instant_ns(child_text(root, "StartTime"), "StartTime"),
        stop_ns=(_instant_ns(stop, "StopTime") or None) if stop else None,
        position=read_position((latitude, longitude, altitude, declination), notes),
        columns=columns,
        original={"xtrx": whole_text(data)},
        rank=1,
        notes=notes,
    )


def _unit(parent: Element, tag: str) -> str:
    element = parent.find(tag)
    return "" if element is None else element.get("Unit", "").strip().lower()


def _rate(root: Element) -> Fraction:
    value, unit = child_text(root, "SampleRate"), _unit(root, "SampleRate")
    if value is not None and unit not in _HERTZ + _SECONDS:
        raise BadDataError(f"the Unit of SampleRate is {quoted(unit)}, not Hz or s", fields.MEND)
    return fields.sample_rate(value, "SampleRate", is_period=unit in _SECONDS)


def _instant_ns(text: str | None, what: str) -> int:
    """Unix seconds from version 1.1 on, a calendar time before."""
    calendar = _CALENDAR_TIME.fullmatch(text or "")
    if not calendar:
        return fields.instant_ns(text, what)
    year, month, day, hour, minute, second, micro = map(int, calendar.groups("0"))
    try:
        moment = datetime(year, month, day, hour, minute, second, micro, tzinfo=UTC)
    except ValueError as error:
        raise BadDataError(f"{what} is {quoted(text)}: {error}", fields.MEND) from error
    return fields.checked_instant(from_datetime(moment), what)


def _measure(channel: Element, tag: str, units: tuple[str, ...]) -> float | None:
    unit = _unit(channel, tag)
    if unit and unit not in units:
        raise BadDataError(f"the Unit of {tag} is {quoted(unit)}, not {units[0]}", fields.MEND)
    return fields.optional_number(child_text(channel, tag), tag)


def _column(channel: Element, site: int) -> Column:
    degrees = ("deg", "degree", "degrees", "\N{DEGREE SIGN}")
    return Column(
        number=fields.integer(channel.get("IndexInFile"), "a Channel's IndexInFile"),
        site=site,
        name=child_text(channel, "Type") or "",
        unit=child_text(channel, "DataUnit"),
        dipole_m=_measure(channel, "DipoleLength", ("m", "meter", "meters", "metre", "metres")),
        azimuth_deg=_measure(channel, "HorizontalOrientation", degrees),
        tilt_deg=_measure(channel, "VerticalOrientation", degrees),
        scaling=None,
        modules=[
            ((module.text or "").strip(), module.get("Type", ""))
            for module in channel.findall("ModuleResponse")
        ],
    )
