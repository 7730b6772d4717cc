"""Against earths whose impedance is known."""

import numpy as np
import pytest

from ingestd.simulate.earth import Earth, Layers, Sky
from tests.estimator.records import LAYERED, ROTATED, estimate, misfits, record

HALF_SPACE = Earth(Layers((100,)))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def off_diagonal_error(sounding, longest=150):
    return rms(sounding.resistivity[sounding.period < longest][:, (0, 1), (1, 0)] - 100)


def test_the_simulated_earth_has_the_textbooks_limits():
    frequencies = np.array([1e5, 1e-9])
    impedance = LAYERED.impedance(frequencies)[:, 0, 1]
    assert 0.2 / frequencies * np.abs(impedance) ** 2 == pytest.approx([100, 1000], rel=0.01)
    assert np.angle(impedance, deg=True) == pytest.approx([45, 45], abs=0.2)


@pytest.mark.parametrize(
    ("earth", "sky", "remote"),
    [
        (LAYERED, Sky(noise=0.1), True),
        (ROTATED, Sky(noise=0.02), False),
        (ROTATED, Sky(noise=0.05, has_bursts=True), True),
    ],
)
def test_the_errors_are_honest(earth, sky, remote):
    records = (
        record(earth, sky._replace(seed=n), 1, 30_000, remote=remote) for n in range(100, 104)
    )
    soundings = list(map(estimate, records))
    assert 0.8 <= rms(np.concatenate([misfits(each, earth) for each in soundings])) <= 1.3
    assert np.median(soundings[0].tipper.real, axis=0) == pytest.approx(earth.tipper, abs=0.005)
    true = earth.impedance(1 / soundings[0].period[:5])
    assert np.allclose(
        soundings[0].phase_tensor[:5], np.linalg.inv(true.real) @ true.imag, atol=0.03, rtol=0.04
    )


@pytest.mark.parametrize(
    ("rows", "count", "length", "size"),
    [([0, 1], 4, 1000, 30), ([3, 4], 4, 1000, 30), ([0, 1], 31, 1, 100), ([3, 4], 31, 1, 100)],
)
def test_bursts_and_spikes_in_e_and_h_do_little_harm(rows, count, length, size):
    fields, chance = record(HALF_SPACE, Sky(7), 1, 40_000, remote=False), np.random.default_rng(0)
    for row in rows:
        step = np.diff(fields[row]).std()
        for first in chance.integers(0, 39_000, count):
            fields[row, first : first + length] += size * step * chance.standard_normal(length)
    assert off_diagonal_error(estimate(fields)) < 1.5


def test_a_remote_removes_the_bias_of_noise_in_h():
    fields = record(HALF_SPACE, Sky(3, noise=0.4), 1, 40_000)
    medians = [np.median(estimate(each).resistivity[:10, 0, 1]) for each in (fields[:5], fields)]
    assert medians[0] < 90
    assert medians[1] == pytest.approx(100, abs=3)


def test_holes_steps_and_a_lacking_hz_cost_little():
    fields = record(HALF_SPACE, Sky(4), 1, 40_000, remote=False)
    fields[0, 15_000:] += 300 * np.diff(fields[0]).std()
    fields[0, 5000:5010] = fields[1, ::1000] = fields[2] = np.nan
    sounding = estimate(fields)
    assert (sounding.tipper, sounding.period[-1] > 1000) == (None, True)
    assert off_diagonal_error(sounding) < 1


def test_bursts_are_pooled_and_the_mains_left_out():
    runs, seconds = [], np.arange(2400) / 2400
    for number in range(12):
        fields = record(HALF_SPACE, Sky(5), 2400, 2400, 72_000 * number, remote=False)
        hum = sum(np.sin(2 * np.pi * 50.02 * n * seconds + n) / n for n in range(1, 20, 2))
        runs.append(
            fields + 5 * fields.std(axis=1, keepdims=True) * hum * [[1], [-1], [1], [0.3], [1]] / 10
        )
    sounding = estimate(*runs, rate=2400)
    assert (sounding.period[0] < 0.002, sounding.period[-1] > 0.1) == (True, True)
    assert off_diagonal_error(sounding, 0.03) < 2.5


def test_the_size_of_the_blocks_does_not_matter_and_a_spoilt_batch_is_outvoted():
    fields = record(HALF_SPACE, Sky(6), 30, 500_000, remote=False)
    fields[3:, 90_000:170_000] += (
        30 * np.diff(fields[3]).std() * np.random.default_rng(0).standard_normal((2, 80_000))
    )
    whole, in_pieces = estimate(fields, rate=30), estimate(fields, rate=30, block=5001)
    assert off_diagonal_error(whole, 3) < 0.5
    assert np.allclose(
        whole.impedance[:12], in_pieces.impedance[:12], 0, 2e-3 * np.abs(whole.impedance[11]).max()
    )


def test_what_the_data_do_not_support_is_left_out():
    fields = record(HALF_SPACE, Sky(), 1, 5000, remote=False)
    assert estimate(fields).period[-1] < 200
    assert estimate(fields[:, :300]) is None
    for dead in (np.random.default_rng(0).standard_normal(5000), 0.1, np.nan):
        fields[0] = dead
        assert estimate(fields) is None
