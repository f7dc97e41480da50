"""A digitizer's own time stamps: kept as they are, and audited against the reference clock."""

from collections import deque

from stationd.model.settings.acquisition import ClockSettings, DigitizerSettings
from stationd.model.times import NS_PER_DAY, NS_PER_S, format_time, parse_time, to_ns
from stationd.model.waveform import UNTIMED, ClockQuality
from stationd.timing.eras import in_era
from stationd.timing.reference import CRYSTAL_TOLERANCE, ReferenceClock
from stationd.timing.runs import Run

STAMP_ERROR_S = 0.001
# The quickest packet of a healthy digitizer comes within this of its last sample.
LONGEST_LATENCY_S = 1.5
AUDIT_SPAN_NS = 120 * NS_PER_S
# A backlog being sent again looks like a slow clock, until it is seen to shrink.
BACKLOG_WATCH_NS = 10 * NS_PER_S
OUTAGE_NS = 15 * NS_PER_S
# An unset clock counts from 1970, 1980, 1989 or 2000; a rolled-over one is 1024 weeks before this version's release.
UNSET_BEFORE_NS = parse_time("2005-01-01")
POSSIBLE_NS = range(parse_time("2100-01-01"))


class StampAudit:
    """Arrival times cannot show that a stamp is right to the millisecond, but they do show one that is seconds out."""

    def __init__(
        self, digitizer: DigitizerSettings, clock: ClockSettings, reference: ReferenceClock, earliest_ns: int
    ) -> None:
        # How far the stamps are at least ahead of the reference; zero while nothing speaks against them.
        self.discrepancy_s = 0.0
        # What to add to the monotonic counter to read the digitizer's clock.
        self.offset_ns: int | None = None
        self._digitizer = digitizer
        self._wander = clock.holdover_ppm * 1e-6
        self._reference = reference
        self._earliest_ns = earliest_ns
        self._locked_ns: int | None = None
        self._next_ns: int | None = None
        self._watched_from_ns = 0
        # Arrivals with the offset that each implies, the greatest first.
        self._offsets: deque[tuple[int, int]] = deque()
        self._last_gain_ns = 0

    def check(self, run: Run, stamp_ns: int, rate_hz: float) -> tuple[int, ClockQuality] | None:
        """The run's start and how good it is, or None if the digitizer's clock is not set."""
        notes = self._reference.notes
        if stamp_ns not in POSSIBLE_NS:
            notes.add(f"digitizer {self._digitizer.name} sent an impossible date; counting its samples")
            return None
        if stamp_ns < min(UNSET_BEFORE_NS, self._earliest_ns):
            year = format_time(stamp_ns)[:4]
            notes.add(f"the clock of digitizer {self._digitizer.name} is unset (it says {year}); counting its samples")
            return None
        start_ns = stamp_ns
        if stamp_ns < self._earliest_ns and in_era(stamp_ns, self._earliest_ns) != stamp_ns:
            start_ns = self._after_rollover(stamp_ns, run.arrival_ns)
        has_jumped = self._next_ns is None or abs(start_ns - self._next_ns) > to_ns(0.5 / rate_hz)
        if has_jumped or run.arrival_ns - self._offsets[-1][0] > OUTAGE_NS:
            self._offsets.clear()
            self._watched_from_ns = run.arrival_ns
        self._next_ns = start_ns + to_ns(run.length / rate_hz)
        offset_ns = self._watch(run.arrival_ns, self._next_ns - to_ns(1 / rate_hz) - run.arrival_ns)
        return start_ns - to_ns(self._digitizer.delay_s), self._quality(run, offset_ns)

    def _after_rollover(self, stamp_ns: int, arrival_ns: int) -> int:
        """Move an old date on unless some other clock shows that rollover is not what is wrong with it."""
        moved_ns = in_era(stamp_ns, self._earliest_ns)
        other_ns = self._reference.utc_ns(arrival_ns)
        if other_ns >= self._earliest_ns and abs(moved_ns - other_ns) > NS_PER_DAY:
            return stamp_ns
        self._reference.notes.add(f"week rollover: digitizer {self._digitizer.name} is 1024 weeks early; corrected")
        return moved_ns

    def _watch(self, arrival_ns: int, offset_ns: int) -> int:
        """The offset of the quickest recent packet."""
        offsets = self._offsets
        if offsets and offset_ns - offsets[0][1] > NS_PER_S // 10:
            self._last_gain_ns = arrival_ns
        while offsets and offsets[-1][1] <= offset_ns:
            offsets.pop()
        offsets.append((arrival_ns, offset_ns))
        while arrival_ns - offsets[0][0] > AUDIT_SPAN_NS:
            offsets.popleft()
        self.offset_ns = offsets[0][1]
        return self.offset_ns

    def _quality(self, run: Run, offset_ns: int) -> ClockQuality:
        now_ns = run.arrival_ns
        claimed = self._claimed(run)
        reference_error_s = self._reference.quality(now_ns).error_s
        if reference_error_s is None:
            self.discrepancy_s = 0.0
            return claimed
        ahead_s = (now_ns + offset_ns - self._reference.utc_ns(now_ns)) / NS_PER_S
        margin_s = reference_error_s + STAMP_ERROR_S + CRYSTAL_TOLERANCE * AUDIT_SPAN_NS / NS_PER_S
        is_slow = ahead_s < -(LONGEST_LATENCY_S + margin_s)
        may_be_backlog = now_ns - max(self._watched_from_ns, self._last_gain_ns) < BACKLOG_WATCH_NS
        if not (is_slow and may_be_backlog):
            self.discrepancy_s = ahead_s if is_slow or ahead_s > margin_s else 0.0
        elif self.discrepancy_s:
            self.discrepancy_s = ahead_s
        if self.discrepancy_s or claimed.error_s is None:
            return ClockQuality("unlocked", abs(ahead_s) + LONGEST_LATENCY_S + margin_s)
        return claimed

    def _claimed(self, run: Run) -> ClockQuality:
        """A stream that has no lock flag is taken at its word."""
        if run.clock_locked is not False:
            self._locked_ns = run.arrival_ns
            return ClockQuality("locked", STAMP_ERROR_S)
        if self._locked_ns is None:
            return UNTIMED
        return ClockQuality("holdover", STAMP_ERROR_S + self._wander * (run.arrival_ns - self._locked_ns) / NS_PER_S)
