"""P and S picks from a stream of samples."""

import numpy as np

from stationd.detection.bands import WARM_UP_S, Bands
from stationd.detection.filters import Floats
from stationd.detection.first_motion import is_flicker, is_glitch, polarity
from stationd.detection.history import History, Timeline
from stationd.detection.onset import P_WEIGHTS, Change, Rise, best_rise, find_change
from stationd.detection.s_search import Wavetrain, find_s
from stationd.model.instrument import Sensor
from stationd.model.pick import Phase, Pick
from stationd.model.settings.detection import PickerSettings

METHOD = "octave-band power step, AIC onset"

_GATE_SHARE = 0.8
_LOOK_EVERY_S = 0.2
_SEARCH_S = 4.0
_CONFIRM_S = 0.4
_LOOK_BACK_S = 8.0
_PRECURSOR_SHARE = 0.6
_DBG = None


def picker_reach_s(settings: PickerSettings) -> float:
    """How old the samples that a pick rests on may be when it is made."""
    return 1.5 * settings.longest_s_minus_p_s + 60


class Picker:
    """Watches every tick cheaply, and looks closely only where the power has risen."""

    def __init__(self, sensor: Sensor, settings: PickerSettings, counts: History, timeline: Timeline) -> None:
        self._sensor, self._settings, self._counts, self._timeline = sensor, settings, counts, timeline
        self._bands = Bands(sensor, picker_reach_s(settings))
        self._now = 0
        self._next_look = 0
        self._last_onset = 0
        self._train: Wavetrain | None = None

    @property
    def warming_up(self) -> bool:
        return self._now < self._bands.samples(WARM_UP_S)

    def feed(self, counts: Floats) -> list[tuple[int, Pick]]:
        """Take whole ticks; give each pick with the sample at which it was made."""
        gate = _GATE_SHARE * self._settings.threshold
        made = []
        for score in self._bands.feed(counts).tolist():
            self._now += self._bands.tick
            if score >= gate and self._now >= self._next_look:
                self._next_look = self._now + self._bands.samples(_LOOK_EVERY_S)
                made += [(self._now, pick) for pick in self._look_for_onset()]
            if self._train and self._now >= self._train.next_look:
                made += [(self._now, pick) for pick in self._follow(self._train)]
        return made

    def finish(self) -> list[Pick]:
        return self._look_for_s(self._now, last_chance=True)

    def _look_for_onset(self) -> list[Pick]:
        bands, now = self._bands, self._now
        earliest = self._last_onset
        first = max(earliest, now - bands.samples(_SEARCH_S))
        change = find_change(bands, first, now, P_WEIGHTS, bands.samples(0.3))
        if change is None or change.sample < bands.samples(WARM_UP_S):
            return []
        if now - change.sample < bands.samples(_CONFIRM_S):
            self._next_look = change.sample + bands.samples(_CONFIRM_S)
            return []
        rise = best_rise(bands, earliest, change.sample, now, now)
        if rise.score < self._settings.threshold:
            return []
        start = max(0, change.sample - bands.samples(1.0))
        counts = self._counts.between(start, now)
        if is_flicker(counts):
            return []
        self._last_onset = change.sample
        if is_glitch(counts, change.sample - start):
            return []
        train = self._train
        if train and not self._is_new_event(train, change, rise):
            return []
        picks = self._look_for_s(change.sample, last_chance=True)
        if precursor := self._precursor(earliest, change, rise):
            change, rise = precursor
        self._train = Wavetrain(change.sample, rise.before)
        return [*picks, self._pick("P", change, rise)]

    def _precursor(self, earliest: int, change: Change, rise: Rise) -> tuple[Change, Rise] | None:
        bands = self._bands
        if bands.has_horizontals and rise.steepening > 0.3:
            return None
        stop = change.sample - bands.samples(0.05)
        first = max(earliest, stop - bands.samples(_LOOK_BACK_S))
        earlier = find_change(bands, first, stop, P_WEIGHTS, bands.samples(1.0))
        if earlier is None or stop - earlier.sample < bands.samples(0.2):
            return None
        weak = best_rise(bands, earliest, earlier.sample, stop, self._now)
        return (earlier, weak) if weak.score >= _PRECURSOR_SHARE * self._settings.threshold else None

    def _is_new_event(self, train: Wavetrain, change: Change, rise: Rise) -> bool:
        bands = self._bands
        delay = change.sample - train.onset
        raised = float(np.log(rise.before / train.noise).mean(axis=0) @ rise.band_weights)
        if delay < bands.samples(1.0):
            return False
        if bands.has_horizontals:
            if rise.steepening > 0.5:
                return True
            if train.s_onset is None:
                return raised < 0.3 and rise.steepening > -0.3
            return change.sample - train.s_onset > train.s_onset - train.onset
        if train.s_onset is None:
            return raised < 0.5
        return change.sample - train.s_onset > 0.5 * (train.s_onset - train.onset)

    def _follow(self, train: Wavetrain) -> list[Pick]:
        bands = self._bands
        elapsed = self._now - train.onset
        train.next_look = self._now + max(bands.samples(1.0), elapsed // 6)
        over = elapsed > 1.3 * self._settings.longest_s_minus_p_s * bands.rate_hz
        recent = bands.power.between(self._now - max(bands.samples(2.0), elapsed // 3), self._now).mean(axis=-1)
        quiet = elapsed > bands.samples(6.0) and float(np.log(recent / train.noise).mean()) < 0.2
        picks = self._look_for_s(self._now, last_chance=over or quiet)
        if over or quiet:
            self._train = None
        return picks

    def _look_for_s(self, stop: int, last_chance: bool) -> list[Pick]:
        train = self._train
        if train is None or train.s_onset is not None:
            return []
        found = find_s(self._bands, train, stop, last_chance)
        if found is None:
            return []
        change, rise, train.s_peak = found
        train.s_onset = change.sample
        return [self._pick("S", change, rise)]

    def _pick(self, phase: Phase, change: Change, rise: Rise) -> Pick:
        bands, channels = self._bands, self._sensor.channels
        suited = [row for row, channel in enumerate(channels) if channel.is_vertical == (phase == "P")]
        row = suited[0] if suited else 0
        period_s = float(1 / np.exp(np.log(bands.centres_hz) @ rise.band_weights))
        uncertainty_s = np.sqrt((change.spread**2 + 1) / bands.rate_hz**2 + (period_s / 4) ** 2)
        time_ns = self._timeline.time_ns(change.sample)
        clock = self._timeline.clock_at(change.sample)
        motion = None
        if phase == "P" and channels[row].is_vertical:
            start = max(0, change.sample - bands.samples(2.0))
            vertical = self._counts.between(start, self._now)[row]
            motion = polarity(vertical, change.sample - start, max(3, bands.samples(0.06)))
        return Pick(
            station=self._sensor.station,
            phase=phase,
            time_ns=time_ns,
            location=self._sensor.location,
            channel=channels[row].code,
            uncertainty_s=round(float(uncertainty_s), 3),
            timed=clock.timed,
            clock_error_s=clock.error_s or 0.0,
            snr=round(rise.snr, 1),
            polarity=motion,
            method=METHOD if _DBG is None else _DBG(self, change, rise),
        )
