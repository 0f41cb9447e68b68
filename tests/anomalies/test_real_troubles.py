"""What real logs do to a detector: codes, spikes, rounding, stuck sensors and lasting changes."""

import copy

import numpy as np
import pytest
import scipy.signal
import torch

import torch_specrank as sr


def plant(rows, noise=0.2, memory=0.0):
    rng = np.random.default_rng(0)
    gain = [(1 - memory**2) ** 0.5]
    sources = scipy.signal.lfilter(gain, [1, -memory], rng.normal(size=(rows, 3)), axis=0)
    return 20 + sources @ rng.normal(size=(3, 10)) + noise * rng.normal(size=(rows, 10))


def share(alarms):
    return float(alarms.float().mean())


def assert_finds(X, column, fault, least=0.9, **options):
    """Frozen on the first half, it is quiet on the second, and finds a fault there."""
    normal, later = np.split(X, 2)
    detector = sr.AnomalyDetector(X.shape[1], **options).fit(normal).eval()
    assert share(detector(later).alarm) < 0.03
    found = detector(later + fault * (np.arange(X.shape[1]) == column))
    assert share(found.alarm) > least and found.contributions.sum(0).argmax() == column


@pytest.mark.parametrize(("code", "count"), [(-9999, 1), (-9999, 80), (1e30, 3), (0, 5)])
@pytest.mark.parametrize("columns", [4, slice(None)])
def test_codes_among_the_normal_rows_blind_no_sensor(code, count, columns):
    X = plant(2000)
    X[np.random.default_rng(1).choice(1000, count, replace=False), columns] = code
    assert_finds(X, 4, 2)


@pytest.mark.parametrize("kind", ["lognormal", "cauchy", "tied"])
def test_spiky_columns_hide_no_fault_elsewhere(kind):
    X, rng = plant(4000), np.random.default_rng(1)
    spikes = {
        "lognormal": rng.lognormal(0, 1.5, (4000, 3)),
        "cauchy": rng.standard_cauchy((4000, 3)),
        "tied": np.exp(1.7 * (X[:, :3] - 20) / X[:, :3].std(0)),
    }
    assert_finds(np.c_[X[:, 3:], spikes[kind]], 2, 2, least=0.8)


@pytest.mark.parametrize(("before", "after", "lags"), [(9, 1, 0), (9, 1, 2), (3, 2, 0)])
def test_later_rows_may_be_rounded(before, after, lags):
    X = plant(4000, noise=0.001, memory=0.9).round(before)
    X[2000:] = X[2000:].round(after)
    assert_finds(X.astype("f4"), 2, 0.5, lags=lags)


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1e-20, 0)])
def test_precise_sensors_in_any_unit(scale, offset):
    assert_finds(plant(4000, noise=0.002) * scale + offset, 2, 0.03 * scale)


def test_lags_are_taken_where_rows_have_dynamics():
    slow = plant(1000, memory=0.9)
    found = [
        sr.AnomalyDetector(10, half_life=500).fit(X).lags
        for X in (slow, plant(1000), slow[:30], slow.repeat(5, 0))
    ]
    assert found == [2, 0, 0, 0] and sr.AnomalyDetector(10).fit(slow).lags == 0
    with pytest.warns(UserWarning, match="repeat the one before"):
        sr.AnomalyDetector(10, lags=1).fit(slow.repeat(5, 0))


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("value", [20.1234, 0.0])
def test_a_stuck_sensor_is_an_alarm_of_its_own(learns, value):
    X = plant(6000, memory=0.9)
    X[1500:4500, 3] = value
    X[4000:4050, 6] += 2
    X[5500:5550, 3] += 2
    detector = sr.AnomalyDetector(10, half_life=200).fit(X[:1000]).train(learns)
    alarm, _, blame, stuck, accepted = detector.report(X[1000:])
    assert stuck[520:3500, 3].all() and stuck.sum() < 3000 and not accepted.any()
    assert alarm[520:3500].all() and share(blame[3000:3050, 6] > 1) > 0.9
    assert share(alarm[3500:4500]) < 0.04 and alarm[4502:4550].all()


def test_a_frozen_feed_is_never_learnt():
    X = plant(2000, memory=0.9)
    detector = sr.AnomalyDetector(10, half_life=100).fit(X[:1000])
    mean, precision = detector.mean.clone(), detector.precision.clone()
    found = detector.report(X[999:1000].repeat(3000, 0))
    assert found.stuck[20:].all() and found.alarm[20:].all() and not found.accepted.any()
    torch.testing.assert_close(detector.mean, mean, atol=0.02, rtol=0)
    assert (detector.precision - precision).norm() < 0.02 * precision.norm()
    assert share(detector(X[1000:]).alarm) < 0.04


def test_a_switch_may_rest_and_a_missing_sensor_is_not_stuck():
    X = np.c_[plant(3000), np.arange(3000) % 50 == 0]
    X[1000:, -1], X[1500:2500, 2] = 0, np.nan
    assert not sr.AnomalyDetector(11).fit(X[:1000]).report(X[1000:]).stuck.any()


@pytest.mark.parametrize("half_life", [None, 5000])
def test_a_lasting_change_becomes_normal_and_so_does_its_repair(half_life):
    X = plant(6000, memory=0.9)
    X[1500:4000, 3] += 5
    X[3500:3550, 3] += 2
    detector = sr.AnomalyDetector(10, half_life=half_life, accept_after=600).fit(X[:1000])
    with pytest.warns(UserWarning, match="accepted as normal"):
        copy.deepcopy(detector)(X[1000:])
    found = detector.report(X[1000:])
    (row,) = found.accepted.nonzero()[:, 0].tolist()
    assert 1099 <= row < 1180 and found.alarm[500 : row + 1].all()
    assert share(found.alarm[row + 1 : 2500]) < 0.03 and found.alarm[2502:2550].all()
    assert share(found.alarm[3130:]) < 0.03


def test_a_frozen_detector_never_changes():
    X = plant(5000, memory=0.9)
    X[1000:, 3] += 5
    detector = sr.AnomalyDetector(10, half_life=100, accept_after=100).fit(X[:1000]).eval()
    first, second = (detector.report(X[1000:]) for _ in range(2))
    assert first.alarm.all() and not first.accepted.any()
    assert torch.equal(first.score[2:], second.score[2:])


def test_recurring_codes_are_never_learnt():
    X = plant(8000, memory=0.9)
    X[1000::50, 3] = -9999
    alarms = sr.AnomalyDetector(10, half_life=300).fit(X[:1000])(X[1000:]).alarm
    assert alarms[::50].all() and share(alarms[25::50]) < 0.06
