import numpy as np
import pytest
from pydantic import ValidationError

from stationd.detection.detector import Detector
from stationd.model.instrument import Response
from stationd.model.measurement import Trigger
from stationd.model.settings.detection import TriggerSettings
from tests.support.shaking import (
    block,
    detect,
    earthquake,
    noise,
    oscillator_poles,
    pieces,
    recorded,
    seconds_of,
    sensor,
    ss1,
    ssa2,
)

BROADBAND = Response("m/s", 1e7, 1.0, ((0.0, 0.0),) * 2, (*oscillator_poles(1 / 120, 0.7), (-250.0, 0.0)))


def burst(response, gal, frequency_hz):
    """A sine of acceleration that swells and fades between 30 s and 50 s."""
    times_s = np.arange(20_000) / 200
    swell = np.sin(np.pi * np.clip((times_s - 30) / 20, 0, 1)) ** 2
    omega = 2 * np.pi * frequency_hz
    return np.tile(recorded(gal / 100 / omega**2 * swell * np.sin(omega * times_s), response, 200.0), (3, 1))


@pytest.mark.parametrize("response", [ssa2(), ss1(1e6), BROADBAND, Response("m/s", 1e6), Response("m", 1e7)])
@pytest.mark.parametrize("frequency_hz", [0.5, 2.0, 6.0])
def test_the_level_is_ground_acceleration_whatever_the_sensor(response, frequency_hz):
    of, settings = sensor(200.0, response), TriggerSettings(sta_lta=False)
    assert detect(of, burst(response, 9, frequency_hz), Trigger, trigger=settings) == []
    (trigger,) = detect(of, burst(response, 11, frequency_hz), Trigger, trigger=settings)
    assert trigger.cause == "level"
    assert seconds_of(trigger.trigger_ns) - seconds_of(trigger.start_ns) == pytest.approx(15.36)
    assert seconds_of(trigger.end_ns) == pytest.approx(72, abs=2)


@pytest.mark.parametrize(("unit", "passed", "not_passed"), [("g", 0.09, 0.11), ("gal", 90, 110), ("counts", 190, 220)])
def test_the_level_may_be_in_g_gal_or_counts(unit, passed, not_passed):
    of, counts = sensor(200.0, ssa2()), burst(ssa2(), 98, 2.0)
    assert detect(of, counts, Trigger, trigger=TriggerSettings(level=passed, unit=unit))
    assert not detect(of, counts, Trigger, trigger=TriggerSettings(level=not_passed, unit=unit))


def test_a_seismometer_triggers_by_sta_lta_far_under_the_level():
    (trigger,) = detect(sensor(response=ss1()), noise(200) + earthquake(200, 60, 64, size=60), Trigger)
    assert (trigger.cause, trigger.flags) == ("sta_lta", ())
    assert 60 <= seconds_of(trigger.trigger_ns) < 61


def test_sta_lta_does_not_fire_while_warming_up_or_on_one_count_after_a_flat_line():
    assert detect(sensor(), 3000 + noise(60, rms=100), Trigger) == []
    counts = np.zeros((3, 9000))
    counts[:, 6000:] = np.random.default_rng(0).integers(-1, 2, (3, 3000))
    assert detect(sensor(), counts, Trigger) == []


def test_a_ratio_that_never_falls_still_ends_its_records():
    counts = noise(300)
    counts[:, 6000:] *= 5000
    settings = TriggerSettings(longest_record_s=60, off_ratio=0.1)
    triggers = detect(sensor(), counts, Trigger, trigger=settings)
    assert len(triggers) == 5
    assert all(0 < each.end_ns - each.start_ns <= 60e9 and "truncated" in each.flags for each in triggers)
    assert [each.start_ns for each in triggers[1:]] == [each.end_ns for each in triggers[:-1]]


def test_lasting_noise_does_not_record_for_ever():
    counts = noise(900)
    counts[:, 6000:] *= 30
    assert seconds_of(detect(sensor(), counts, Trigger)[-1].end_ns) < 300


@pytest.mark.parametrize("swapped", [{"on_ratio": 1.5, "off_ratio": 4}, {"sta_s": 30, "lta_s": 1}])
def test_swapped_thresholds_are_refused(swapped):
    with pytest.raises(ValidationError, match="swapped"):
        TriggerSettings(**swapped)


def test_no_record_starts_before_the_time_promised():
    of = sensor()
    detector = Detector(of)
    promised, triggers = [], []
    for piece in pieces(block(of, noise(200) + earthquake(200, 60, 64, size=60)), 100):
        triggers += [(each, max(promised)) for each in detector.feed(piece) if isinstance(each, Trigger)]
        promised.append(detector.keep_from_ns)
    ((trigger, latest_promise),) = triggers
    assert latest_promise <= trigger.start_ns
    assert seconds_of(promised[-1]) > 180
