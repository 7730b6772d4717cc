"""Checks that every calibration curve passes, whatever file it came from."""

from itertools import pairwise

from ingestd.errors import BadDataError
from ingestd.formats.parsing import fields
from ingestd.model import Curve

EXPORT_AGAIN = "Export the calibration again."


def make_curve(
    rows: list[tuple[object, object, object]],
    what: str,
    *,
    channel: str | None = None,
    lowpass_hz: float | None = None,
) -> Curve:
    """From rows of frequency, magnitude and phase, in any order."""
    points = sorted(
        {
            (
                fields.number(frequency, f"a frequency of {what}"),
                fields.number(magnitude, f"a magnitude of {what}"),
                fields.number(phase, f"a phase of {what}"),
            )
            for frequency, magnitude, phase in rows
        }
    )
    if len(points) < 2:
        raise BadDataError(f"{what} has fewer than two points", EXPORT_AGAIN)
    for frequency, magnitude, _ in points:
        if frequency <= 0 or magnitude <= 0:
            reason = f"{what} has magnitude {magnitude} at {frequency} Hz; both must be above zero"
            raise BadDataError(reason, EXPORT_AGAIN)
    for one, following in pairwise(points):
        if one[0] == following[0]:
            raise BadDataError(f"{what} has two different values at {one[0]} Hz", EXPORT_AGAIN)
    frequencies, magnitudes, phases = zip(*points, strict=True)
    return Curve(
        channel=channel,
        lowpass_hz=lowpass_hz,
        frequency_hz=frequencies,
        magnitude=magnitudes,
        phase_deg=phases,
    )
