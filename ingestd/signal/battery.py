"""Whether a battery is running down, told apart from a solar panel's day and night."""

from itertools import combinations
from statistics import median

from ingestd.clock import DAY

_HOUR = 3600
_RESTING_OVER_LOW = 1.105  # 12.7 V for 11.5 V. Anything higher is a charger's voltage.
_HALF_OVER_LOW = 1.07  # 12.3 V. A full battery falls quickly after a charge, but not so far.
_SMALLEST_FALL_V = 0.1
_FEWEST_READINGS = 4


def fall_in_volts_a_day(readings: dict[float, float], low_v: float) -> float | None:
    """`readings` are volts by seconds. None unless `low_v` will soon be reached."""
    now, resting_v = max(readings), low_v * _RESTING_OVER_LOW
    volts = {now - when: min(each, resting_v) for when, each in readings.items()}
    left_v = volts[0] - low_v
    # Steeply: low within half a day, by the median slope of the last hours.
    lately = sorted((ago, each) for ago, each in volts.items() if ago <= 3.5 * _HOUR)
    is_dusk = max(each for _, each in lately) >= resting_v and volts[0] > low_v * _HALF_OVER_LOW
    if len(lately) >= _FEWEST_READINGS and not is_dusk:
        slope = median((b[1] - a[1]) / (b[0] - a[0]) for a, b in combinations(lately, 2))
        if slope * lately[-1][0] >= 1.5 * _SMALLEST_FALL_V and slope * DAY / 2 >= left_v:
            return slope * DAY

    def hours_ago(hours: int) -> float | None:
        ago = min(volts, key=lambda each: abs(each - hours * _HOUR))
        return volts[ago] if abs(ago - hours * _HOUR) <= _HOUR else None

    # Slowly: low within a week, against the same time of the day before, by day and by night.
    pairs = ((hours_ago(hours + 24), hours_ago(hours)) for hours in (0, 12))
    fall = min((then - later for then, later in pairs if then and later), default=0)
    return fall if fall >= _SMALLEST_FALL_V and 7 * fall >= left_v else None
