"""The filters of derived versions, from arrays alone."""

import numpy as np
from scipy import signal

from ingestd.config.schema import Notch
from ingestd.signal import filters, traces
from tests.archive.read.test_units import tones
from tests.samples import (
    noise,
)


def of_array(values):
    return traces.Trace(len(values), lambda first, stop: values[first:stop])


def whole(trace):
    return np.concatenate(list(trace.blocks(123_457)))


def test_the_notch_in_blocks_equals_scipy_on_the_whole_and_does_not_ring_at_the_ends():
    values = noise(1_200_003)
    notched = whole(filters.notched(of_array(values), Notch(harmonics=1), 500))
    expected = signal.filtfilt(*signal.iirnotch(50, 50, fs=500), values)
    assert np.allclose(notched[5000:-5000], expected[5000:-5000], atol=1e-10)
    for rate, mains in ((250, 50), (2400, 50), (500, 60)):
        hum = of_array(tones([mains, 2 * mains], np.arange(2 * rate + 3) / rate))
        assert abs(whole(filters.notched(hum, Notch(mains), rate))).max() < 1e-3


def test_decimation_keeps_its_band_and_lets_nothing_alias():
    seconds = np.arange(1_200_003) / 250
    trace = of_array(tones([0.3, 19.9, 25.1, 27, 50], seconds))
    error = whole(filters.decimated(trace, 5, skip=2)) - tones([0.3, 19.9], seconds[2::5])
    assert abs(error[25:-25]).max() < 1e-3


def test_fills_draw_straight_lines_however_long_the_hole():
    ramp = np.arange(1.0, 1_700_000)
    values = ramp.copy()
    values[10:1_600_000], values[:2] = np.nan, np.nan
    assert np.allclose(whole(traces.with_nonfinite_filled(of_array(values))), np.maximum(ramp, 3))
    values = ramp.copy()
    values[[5, 6]], values[524_287:524_290], values[99] = 0, 0, np.nan
    expected = np.where(np.isin(np.arange(len(ramp)), [5, 6, 99]), values, ramp)
    assert np.allclose(
        whole(traces.with_zeros_filled(of_array(values), 3)), expected, equal_nan=True
    )
