"""One sensor's frames in, timed blocks out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

from firmware_bridge.frames import Frame
from stationd.model.settings.acquisition import ClockSettings, DigitizerSettings
from stationd.model.waveform import Block
from stationd.timing.counting import CountingClock
from stationd.timing.reference import ReferenceClock
from stationd.timing.runs import Assembler, Run
from stationd.timing.stamps import StampAudit
from stationd.timing.timeline import Timeline


@dataclass(frozen=True, slots=True)
class Wiring:
    """Which of a digitizer's channels, counted from 0, make up a sensor."""

    sensor_id: str
    digitizer: str
    inputs: tuple[int, ...]
    rate_hz: float


class SensorClock(ABC):
    """`rate_hz` is None until the stream has stated it or it has been measured."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.assembler = Assembler(wiring.inputs, wiring.rate_hz)
        self.timeline = Timeline(wiring.sensor_id)
        self.rate_hz: float | None = None
        self.uses_stamps = False

    def feed(self, frames: Sequence[Frame], arrival_ns: int, packet_samples: float = 1.0) -> list[Block]:
        """Take frames whose last sample had been taken by `arrival_ns` on the monotonic counter."""
        blocks = []
        for run in self.assembler.feed(frames, arrival_ns, packet_samples):
            blocks += self._time(run)
        return blocks + self.release(arrival_ns)

    @abstractmethod
    def release(self, now_ns: int | None) -> list[Block]:
        """The blocks that have been held long enough; with no time given, all of them."""

    @abstractmethod
    def utc_ns(self, monotonic_ns: int) -> int | None:
        """The time that a sample taken at that moment would get. Any thread may ask."""

    @abstractmethod
    def _time(self, run: Run) -> list[Block]:
        """Time a run now, or hold it for `release`."""


class SampleClock(SensorClock):
    """Keeps the digitizer's stamps where there are any, and otherwise counts samples against the reference."""

    def __init__(
        self,
        wiring: Wiring,
        digitizer: DigitizerSettings,
        clock: ClockSettings,
        reference: ReferenceClock,
        earliest_ns: int,
    ) -> None:
        super().__init__(wiring)
        self.audit = StampAudit(digitizer, clock, reference, earliest_ns)
        self._may_use_stamps = digitizer.use_stamps
        self._reference = reference
        self._counting = CountingClock(self.timeline, wiring.rate_hz, digitizer, clock, reference)

    def release(self, now_ns: int | None) -> list[Block]:
        return self._counting.release(now_ns)

    def utc_ns(self, monotonic_ns: int) -> int:
        offset_ns = self.audit.offset_ns
        is_vouched_for = self._reference.has_locked and not self.audit.discrepancy_s
        if self.uses_stamps and offset_ns is not None and not is_vouched_for:
            return monotonic_ns + offset_ns
        return self._reference.utc_ns(monotonic_ns)

    def _time(self, run: Run) -> list[Block]:
        rate_hz = run.rate_hz or self.wiring.rate_hz
        stamp = None
        if run.start_ns is not None and self._may_use_stamps:
            stamp = self.audit.check(run, run.start_ns, rate_hz)
        was_using_stamps, self.uses_stamps = self.uses_stamps, stamp is not None
        if stamp is None:
            self._counting.feed(replace(run, lost_before=None) if was_using_stamps else run)
            if self._counting.is_measured:
                self.rate_hz = self._counting.rate_hz
            return []
        self.rate_hz = rate_hz
        start_ns, quality = stamp
        return [*self._counting.release(None), self.timeline.keep(run, start_ns, rate_hz, quality)]
