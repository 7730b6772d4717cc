"""A sounding as a SEG EDI file."""

import math
import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from ingestd import __version__
from ingestd.errors import QueryError
from ingestd.estimator import Sounding
from ingestd.model import Values

_EMPTY = 1.0e32
_IDS = {"Hx": 1, "Hy": 2, "Hz": 3, "Ex": 4, "Ey": 5}
_PER_LINE = 4


def edi_name(text: str) -> str:
    """Readers take only these characters in a name, and others for the format's own marks."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9_]", "_", letters) or "station"


def edi_text(sounding: Sounding) -> str:
    if len(sounding.period) < 2:
        raise QueryError(
            "the sounding has one period, and EDI readers need two", "Take a longer range."
        )
    parts = (_head(sounding), _layout(sounding), _data(sounding), [">END", ""])
    return "\n".join(line for part in parts for line in part)


def _place(sounding: Sounding, prefix: str) -> Iterator[str]:
    """In decimal degrees, since D:M:S loses its sign between -1 and 0 in some readers."""
    position = sounding.position
    yield f"  {prefix}LAT={position.latitude or 0:.6f}"
    yield f"  {prefix}LONG={((position.longitude or 0) + 180) % 360 - 180:.6f}"
    yield f"  {prefix}ELEV={position.elevation_m or 0:.2f}"


def _head(sounding: Sounding) -> Iterator[str]:
    yield from (">HEAD", f'  DATAID="{edi_name(sounding.station)}"', '  FILEBY="ingestd"')
    yield from [f'  SURVEY="{edi_name(sounding.survey)}"'] if sounding.survey else ()
    for key, instant in (("ACQDATE", sounding.start), ("ENDDATE", sounding.end)):
        yield f"  {key}={np.datetime_as_string(instant or np.datetime64(0, 's'), 's')}"
    yield from _place(sounding, "")
    yield from (f'  PROGVERS="{__version__}"', '  STDVERS="SEG 1.0"', f"  EMPTY={_EMPTY:.1E}", "")
    yield from (">INFO", "  SIGNCONVENTION=exp(+ i\\omega t)")
    yield "  Impedances are in mV/km/nT, turned to north by the stored azimuths."
    yield "  A variance is that of the complex number."
    yield (
        f"  The remote reference is {edi_name(sounding.remote)}."
        if sounding.remote
        else "  A single-site estimate."
    )
    yield from ["  The position is not known."] if sounding.position.latitude is None else ()
    yield ""


def _layout(sounding: Sounding) -> Iterator[str]:
    used = {name: n for name, n in _IDS.items() if name != "Hz" or sounding.tipper is not None}
    yield from (">=DEFINEMEAS", f"  MAXCHAN={len(used)}", "  UNITS=M", "  REFTYPE=CART")
    yield from (*_place(sounding, "REF"), "")
    for name, number in used.items():
        channel = sounding.channels.get(name)
        azimuth, half = (
            (channel.azimuth_deg or 0, (channel.dipole_m or 0) / 2) if channel else (0, 0)
        )
        x, y = (half * part(math.radians(azimuth)) for part in (math.cos, math.sin))
        ends = (
            f"X={-x:.2f} Y={-y:.2f} Z=0 X2={x:.2f} Y2={y:.2f} Z2=0"
            if name[0] == "E"
            else "X=0 Y=0 Z=0"
        )
        yield f">{name[0]}MEAS ID={number} CHTYPE={name.upper()} {ends} AZM={azimuth:.2f}"
    yield from (
        "",
        ">=MTSECT",
        f'  SECTID="{edi_name(sounding.station)}"',
        f"  NFREQ={len(sounding.period)}",
    )
    yield from (*(f"  {name.upper()}={number}" for name, number in used.items()), "")


def _block(title: str, values: Values) -> Iterator[str]:
    yield f">{title} // {len(values)}"
    texts = [f"{each if np.isfinite(each) else _EMPTY:17.9E}" for each in values]
    yield from ("".join(texts[n : n + _PER_LINE]) for n in range(0, len(texts), _PER_LINE))


def _data(sounding: Sounding) -> Iterator[str]:
    unturned = np.zeros(len(sounding.period))
    yield from _block("FREQ", 1 / sounding.period)
    yield from _block("ZROT", unturned)
    for row, column in np.ndindex(2, 2):
        name, values = f"Z{'XY'[row]}{'XY'[column]}", sounding.impedance[:, row, column]
        yield from _block(f"{name}R ROT=ZROT", values.real)
        yield from _block(f"{name}I ROT=ZROT", values.imag)
        yield from _block(f"{name}.VAR ROT=ZROT", sounding.impedance_error[:, row, column] ** 2)
    if sounding.tipper is None or sounding.tipper_error is None:
        return
    yield from _block("TROT", unturned)
    for axis, values, errors in zip("XY", sounding.tipper.T, sounding.tipper_error.T, strict=True):
        yield from _block(f"T{axis}R.EXP ROT=TROT", values.real)
        yield from _block(f"T{axis}I.EXP ROT=TROT", np.where(np.isnan(values), np.nan, values.imag))
        yield from _block(f"T{axis}VAR.EXP ROT=TROT", errors**2)
