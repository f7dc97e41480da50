"""Following each shaking from its onset to the end of its coda."""

from dataclasses import dataclass, field

import numpy as np

from stationd.detection import shaking as rows
from stationd.detection.clipping import clipped_samples
from stationd.detection.filters import Floats
from stationd.detection.ground_motion import LEAD_S, TRAIL_S, peaks_by_second
from stationd.detection.history import History, Timeline
from stationd.detection.picker import Reading
from stationd.detection.shaking import SECONDS_BEFORE_ONSET, Setup, Shaking
from stationd.model.measurement import LONGEST_SERIES_S, Measurement
from stationd.model.pick import Pick
from stationd.model.times import NS_PER_S

_NOISE_S = 20
# How far before a pick the samples are still needed.
REACH_BACK_S = _NOISE_S + LEAD_S + 2
_STEP_S = 10
# Enough for the S group within 200 km. A later S keeps the coda up, or is picked and measured in its turn.
_SHORTEST_S = 30
_AFTER_S_S = 15
_LONGEST_LULL_S = 80
_MOST_OPEN = 4
_GROWTH_BETWEEN_REPORTS = 1.9


@dataclass(slots=True)
class _Followed:
    shaking: Shaking
    next_report_s: float = 0.0
    later_onsets_ns: list[int] = field(default_factory=list)


class Measurer:
    """Works in steps of a few seconds, only while some shaking is open. Shakings may overlap."""

    def __init__(self, setup: Setup, counts: History, timeline: Timeline) -> None:
        self._setup, self._counts, self._timeline = setup, counts, timeline
        self._rate_hz = setup.sensor.rate_hz
        self._open: list[_Followed] = []
        self._stop_second = 0
        self._last_pick_at = 0
        self._last_closed: Shaking | None = None

    def add(self, reading: Reading) -> list[Measurement]:
        pick, now = reading.pick, reading.made_at
        self._last_pick_at = now
        if reading.p_ns is not None and (followed := self._resume(reading.p_ns, now)):
            followed.shaking.s_ns, followed.next_report_s = pick.time_ns, 0.0
            return []
        for each in self._open:
            each.later_onsets_ns.append(pick.time_ns)
        self._begin(pick.time_ns, pick.phase == "P", pick.timed, now)
        if len(self._open) <= _MOST_OPEN:
            return []
        # The first is kept: in a long coda it is the main shock.
        surplus = self._open[1]
        surplus.shaking.cut_ns = surplus.shaking.cut_ns or self._open[2].shaking.onset_ns
        return self._close(surplus)

    def measure_whole(self, p: Pick | None, s: Pick | None) -> Measurement:
        """All the samples held as one shaking, which without a P begins with them."""
        now = self._counts.stop
        onset_ns = p.time_ns if p else self._setup.start_ns
        self._begin(onset_ns, p is not None, self._timeline.clock_at(0).timed, now)
        shaking = self._open[-1].shaking
        shaking.s_ns = s.time_ns if s else None
        last_second = self._timeline.time_ns(now - 1) // NS_PER_S
        self._extend(min(last_second + 1, shaking.first_second + LONGEST_SERIES_S), now)
        return shaking.measurement(final=True)

    def advance(self, now: int) -> list[tuple[int, Measurement]]:
        """Do the steps that are due by sample `now`; each measurement comes with the sample that made it due."""
        made = []
        while self._open and (due := self._sample_of(self._stop_second + _STEP_S + TRAIL_S)) <= now:
            due = max(due, self._last_pick_at)
            self._extend(self._stop_second + _STEP_S, due)
            for each in list(self._open):
                made += [(due, measurement) for measurement in self._review(each)]
        return made

    def finish(self, now: int) -> list[Measurement]:
        if self._open:
            self._extend(self._timeline.time_ns(now - 1) // NS_PER_S + 1, now)
        return [measurement for each in list(self._open) for measurement in self._close(each)]

    def _begin(self, onset_ns: int, has_p: bool, timed: bool, now: int) -> None:
        onset_second = onset_ns // NS_PER_S
        first = max(onset_second - _NOISE_S, self._setup.start_ns // NS_PER_S)
        if not self._open:
            self._stop_second = onset_second
        table = self._seconds(first, max(self._stop_second, onset_second), now)
        before = table[:, :, : onset_second - first]
        noise = np.median(before, axis=2) if before.size else np.zeros(table.shape[:2])
        for each in self._open:
            if not each.shaking.read_coda().sunk:
                # Inside another coda, the site's own noise is what was there before that one.
                noise[rows.SHORT_PERIOD] = np.minimum(noise[rows.SHORT_PERIOD], each.shaking.noise[rows.SHORT_PERIOD])
        first_second = max(first, onset_second - SECONDS_BEFORE_ONSET)
        shaking = Shaking(self._setup, onset_ns, first_second, noise, timed, has_p)
        shaking.extend(table[:, :, first_second - first :])
        self._open.append(_Followed(shaking))

    def _resume(self, onset_ns: int, now: int) -> _Followed | None:
        """The shaking with that onset, opened again if need be: a distant event's P may die away before its S."""
        for each in self._open:
            if each.shaking.onset_ns == onset_ns:
                return each
        shaking = self._last_closed
        if self._open or shaking is None or shaking.onset_ns != onset_ns:
            return None
        if now - self._sample_of(shaking.stop_second) > _LONGEST_LULL_S * self._rate_hz:
            return None
        self._stop_second = shaking.stop_second
        self._open.append(_Followed(shaking))
        return self._open[0]

    def _extend(self, stop_second: int, now: int) -> None:
        first = self._stop_second
        table = self._seconds(first, stop_second, now)
        for each in self._open:
            each.shaking.extend(table[:, :, each.shaking.stop_second - first :])
        self._stop_second = max(first, stop_second)

    def _review(self, followed: _Followed) -> list[Measurement]:
        shaking = followed.shaking
        later = followed.later_onsets_ns
        while later and not shaking.cut_ns and (buried := shaking.buried_at(later[0])) is not None:
            onset_ns = later.pop(0)
            shaking.cut_ns = onset_ns if buried else None
        if shaking.elapsed_s < _STEP_S - 1:
            return []
        s_minus_p_s = (shaking.s_ns - shaking.onset_ns) / NS_PER_S if shaking.s_ns else 0.0
        # Lg trails S by up to its own lag behind P.
        covered = shaking.elapsed_s >= max(_SHORTEST_S - 1, 2 * s_minus_p_s + _AFTER_S_S)
        full = shaking.table.shape[2] + 2 * _STEP_S > LONGEST_SERIES_S
        sunk = shaking.read_coda().sunk
        if full or (covered and (shaking.cut_ns or (sunk and self._has_calmed(shaking)))):
            return self._close(followed)
        if shaking.elapsed_s < followed.next_report_s:
            return []
        followed.next_report_s = max(_GROWTH_BETWEEN_REPORTS * shaking.elapsed_s, _SHORTEST_S + _STEP_S if sunk else 0)
        return [shaking.measurement(final=False)]

    def _has_calmed(self, shaking: Shaking) -> bool:
        """The coda's end level may lie above a distant event's P, and far above the noise that its S rises from."""
        envelope = shaking.table[rows.SHORT_PERIOD, self._setup.coda_row]
        if shaking.s_ns or shaking.elapsed_s > 180:
            return True
        noise = shaking.noise[rows.SHORT_PERIOD, self._setup.coda_row]
        return bool(np.median(envelope[-5:]) <= max(1.5 * noise, 0.1 * envelope.max()))

    def _close(self, followed: _Followed) -> list[Measurement]:
        self._open = [each for each in self._open if each is not followed]
        self._last_closed = followed.shaking
        return [followed.shaking.measurement(final=True)] if followed.shaking.elapsed_s > 0 else []

    def _sample_of(self, second: float) -> int:
        whole = int(second)
        return self._timeline.sample_at(whole * NS_PER_S + round((second - whole) * NS_PER_S))

    def _seconds(self, first_second: int, stop_second: int, now: int) -> Floats:
        """The table for some whole seconds, from the samples before `now`."""
        channels = self._setup.sensor.channels
        table = np.zeros((rows.ROW_COUNT, len(channels), max(0, stop_second - first_second)))
        if not table.size:
            return table
        edges = np.array([self._sample_of(second) for second in range(first_second, stop_second + 1)])
        first = max(0, min(int(edges[0]), now - 1) - round(LEAD_S * self._rate_hz))
        counts = self._counts.between(first, min(now, int(edges[-1]) + round(TRAIL_S * self._rate_hz)))
        edges = np.clip(edges - first, 0, counts.shape[1])
        edges[:-1] = np.minimum(edges[:-1], counts.shape[1] - 1)
        for row, channel in enumerate(channels):
            response = channel.response_at(self._setup.start_ns)
            if response or row == self._setup.coda_row:
                peaks = peaks_by_second(counts[row], edges, self._rate_hz, response, self._setup.rule != "ground")
                table[rows.SHORT_PERIOD, row] = peaks.short_period
                table[rows.WOOD_ANDERSON, row] = peaks.wood_anderson_mm
                table[rows.VELOCITY, row] = peaks.velocity_m_s
                table[rows.ACCELERATION, row] = peaks.acceleration_m_s2
            clipped = clipped_samples(counts[row], self._setup.sensor.clip_counts, self._rate_hz)
            stop = max(int(edges[-1]), int(edges[-2]) + 1)
            table[rows.CLIPPED, row] = np.maximum.reduceat(clipped[:stop], edges[:-1])
            swings = counts[row, :stop] - np.median(counts[row])
            highest, lowest = np.maximum.reduceat(swings, edges[:-1]), np.minimum.reduceat(swings, edges[:-1])
            table[rows.COUNTS, row], table[rows.SPAN, row] = np.maximum(highest, -lowest), highest - lowest
        return table
