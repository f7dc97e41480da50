"""What a GPS receiver's sentences and pulses say about the time."""

from collections import deque
from dataclasses import dataclass

from firmware_bridge.nmea import Fix
from stationd.model.settings.acquisition import ClockSettings
from stationd.model.times import NS_PER_S, to_ns
from stationd.timing.reference import Observation, ReferenceClock

# A sentence's delay can hold steady for hours and then move by twice this.
SENTENCE_WANDER_S = 0.15
PULSE_PERIODS_NS = range(900_000_000, 1_100_000_000)
PULSE_TIMEOUT_NS = 10 * NS_PER_S


@dataclass(frozen=True, slots=True)
class Pulse:
    """The start of some second. `utc_ns` is given where a service has already worked out which."""

    monotonic_ns: int
    error_s: float
    utc_ns: int | None = None


class PulseEdges:
    """Finds the start of the second among a modem line's edges, whichever way round the line is wired."""

    def __init__(self) -> None:
        self._edges_ns: deque[int] = deque(maxlen=3)

    def starts_second(self, monotonic_ns: int) -> bool:
        """It is the edge that ends the longer phase, or the only one seen of a very short pulse."""
        edges = self._edges_ns
        edges.append(monotonic_ns)
        if len(edges) < 3:
            return False
        earlier_ns, later_ns = edges[1] - edges[0], edges[2] - edges[1]
        if earlier_ns + later_ns in PULSE_PERIODS_NS:
            # The two edges of a square wave cannot be told apart.
            return later_ns > 1.1 * earlier_ns
        return later_ns in PULSE_PERIODS_NS


class Receiver:
    """Names each pulse by the sentence after it, and passes the best that it has to the reference clock.

    `switched_on_ns` is when the computer booted, since after a power cut the receiver started with it.
    """

    def __init__(self, settings: ClockSettings, reference: ReferenceClock, switched_on_ns: int | None = None) -> None:
        self.satellites: int | None = None
        self.has_fix = False
        self.last_sentence_ns: int | None = None
        self._settings = settings
        self._reference = reference
        self._switched_on_ns = switched_on_ns
        self._has_had_fix = False
        self._pulses: deque[Pulse] = deque(maxlen=4)
        self._last_named_pulse_ns: int | None = None

    def has_pulses(self, monotonic_ns: int) -> bool:
        return self._last_named_pulse_ns is not None and monotonic_ns - self._last_named_pulse_ns < PULSE_TIMEOUT_NS

    def on_pulse(self, pulse: Pulse) -> None:
        """Many receivers go on pulsing without a fix, so a pulse alone proves nothing."""
        if pulse.utc_ns is None:
            self._pulses.append(pulse)
        elif self.has_fix:
            self._observe_pulse(pulse, pulse.utc_ns)

    def on_fix(self, fix: Fix) -> None:
        self.satellites = fix.satellites
        self.has_fix = fix.valid
        self.last_sentence_ns = fix.arrival_ns
        self._watch_for_cold_start(fix)
        if fix.second_ns is None:
            return
        if fix.rollover_corrected:
            self._reference.notes.add("week rollover: the receiver's date is a multiple of 1024 weeks early; corrected")
        second_ns = fix.second_ns
        if fix.leap_second:
            self._reference.insert_leap_second(second_ns)
            second_ns -= NS_PER_S
        pulse = self._pulse_before(fix.arrival_ns)
        if pulse:
            self._observe_pulse(pulse, second_ns)
        elif not self.has_pulses(fix.arrival_ns):
            error_s = self._settings.sentence_delay_error_s
            monotonic_ns = fix.arrival_ns - to_ns(self._settings.sentence_delay_s)
            self._reference.observe(Observation(monotonic_ns, second_ns, error_s, min(error_s, SENTENCE_WANDER_S)))

    def _observe_pulse(self, pulse: Pulse, second_ns: int) -> None:
        self._last_named_pulse_ns = pulse.monotonic_ns
        self._reference.observe(Observation(pulse.monotonic_ns, second_ns, pulse.error_s, pulse.error_s))

    def _pulse_before(self, arrival_ns: int) -> Pulse | None:
        """The last pulse, or an earlier one for a receiver known to speak more than a second late."""
        least_ns = to_ns(max(self._settings.sentence_delay_s - 0.5, 0))
        fitting = [pulse for pulse in self._pulses if 0 <= arrival_ns - pulse.monotonic_ns - least_ns < NS_PER_S]
        return fitting[0] if len(fitting) == 1 else None

    def _watch_for_cold_start(self, fix: Fix) -> None:
        if self._has_had_fix:
            return
        self._has_had_fix = fix.valid
        if not fix.valid:
            self._switched_on_ns = fix.arrival_ns
        elif self._switched_on_ns is not None:
            self._reference.suspect_cold_start(self._switched_on_ns, fix.arrival_ns)
