"""SARA SADC10, 18, 20 and 30: a packet for each sample, a time packet each second, and no checksum."""

import calendar
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from firmware_bridge.frames import DAY_S, SECOND_NS, Counts, Decoder, Encoder, Frame, ProtocolError
from firmware_bridge.packets import Continuity, whole_rate
from firmware_bridge.registry import Options, Protocol
from firmware_bridge.words import signed

TIME_HEADER = 0x81
FIRST_SAMPLE_HEADER = 0x82
SET_RATES = 0x84
GPS_FLAG = 0x20
GPS_FLAG_LASTS_S = 360
MAX_CHANNELS = 16
MAX_RATE = 1000
MAX_SAMPLES_WITHOUT_TIME = 4 * MAX_RATE

_PACKET = re.compile(rb"[\x82-\x91][\x00-\x7f]{2,3}[\xf0-\xff]|\x81[\x00-\x7f]{6}[\x00-\xff][\xf0-\xff]")
_UNFINISHED = re.compile(rb"(?:[\x82-\x91][\x00-\x7f]{0,3}|\x81[\x00-\x7f]{0,6}|\x81[\x00-\x7f]{6}[\x00-\xff])\Z")


class SadcOptions(Options):
    """The model's word length, and whether to start it."""

    bits: Literal[16, 18, 24] | None = Field(
        None, description="16 for an SADC10 or 30, 18 for an SADC18, 24 for an SADC20. Default: told from the packets."
    )
    channels: int | None = Field(
        None, ge=1, le=MAX_CHANNELS, description="Channels that `start_rate_hz` starts. Default: 3."
    )
    start_rate_hz: int | None = Field(
        None, ge=1, le=200, description="Start a silent SADC10, 18 or 20 at this rate, which must divide 200."
    )

    @model_validator(mode="after")
    def _can_start(self) -> Self:
        if self.start_rate_hz and (200 % self.start_rate_hz or (self.channels or 0) > 4):
            raise ValueError("start_rate_hz must divide 200, and can start at most 4 channels")
        return self


@dataclass(slots=True)
class _Second:
    """The sample packets after one time packet, and how many each channel had at the first and last damage."""

    stamp_s: int | None = None
    packets: dict[int, list[bytes]] = field(default_factory=dict)
    before_damage: dict[int, int] | None = None
    after_damage: dict[int, int] = field(default_factory=dict)

    def mark_damage(self) -> None:
        self.after_damage = {channel: len(packets) for channel, packets in self.packets.items()}
        if self.before_damage is None:
            self.before_damage = self.after_damage


def _stamp_s(packet: bytes) -> int | None:
    year, month, day, second, minute, hour = packet[1:7]
    try:
        moment = datetime(2000 + year, month, day, hour, minute, min(second, 59), tzinfo=UTC)
    except ValueError:
        return None
    return calendar.timegm(moment.timetuple()) + (second == 60) if second <= 60 else None


class SadcDecoder(Decoder):
    """Delivers a second when the next time packet closes it, since counting its samples is the only check there is.

    Of a second that is short of samples, those before the damage are timed from its start and those after it from
    its end. Samples before the first time packet are timed back from it.
    """

    def __init__(self, options: SadcOptions) -> None:
        super().__init__()
        self._options = options
        self._second = _Second()
        self._opening: _Second | None = None
        self._due_s: int | None = None
        self._rates: dict[int, int] = {}
        self._last_counts: dict[int, int] = {}
        self._gps_seen_s: int | None = None
        self._packet_bytes = {None: 0, 16: 4, 18: 4, 24: 5}[options.bits]
        self._votes_for_18_bits = 0
        self._continuity = Continuity()

    def detected_options(self) -> dict[str, object]:
        return {"bits": self._bits()} if self._packet_bytes else {}

    def _decode(self, final: bool) -> list[Frame]:
        data = bytes(self._buffer)
        frames: list[Frame] = []
        position = 0
        for match in _PACKET.finditer(data):
            if match.start() > position:
                self._skip(match.start() - position)
            position = match.end()
            frames += self._take(match[0])
        if self._options.start_rate_hz:
            divisors = [200 // self._options.start_rate_hz] * (self._options.channels or 3)
            self._start_if_silent(position > 0, bytes([SET_RATES, *divisors]).ljust(6, b"\0"))
        unfinished = _UNFINISHED.search(data, max(position, len(data) - 8))
        end = unfinished.start() if unfinished else len(data)
        if end > position:
            self._skip(end - position)
        del self._buffer[:end]
        if final:
            frames += self._close(None)
        return [self._continuity.checked(frame) for frame in frames]

    def _skip(self, count: int) -> None:
        self.statistics.skipped_bytes += count
        self._second.mark_damage()

    def _take(self, packet: bytes) -> list[Frame]:
        if packet[0] == TIME_HEADER:
            return self._take_time(packet)
        if self._packet_bytes not in (0, len(packet)):
            self._skip(len(packet))
            return []
        self.statistics.frames += 1
        packets = self._second.packets.setdefault(packet[0] - FIRST_SAMPLE_HEADER, [])
        packets.append(packet)
        return self._close(None) if len(packets) >= MAX_SAMPLES_WITHOUT_TIME else []

    def _take_time(self, packet: bytes) -> list[Frame]:
        stamp_s = _stamp_s(packet)
        if stamp_s is None:
            self._skip(len(packet))
            return []
        self.statistics.frames += 1
        # Some firmware keeps yesterday's date at 00:00:00.
        if stamp_s % DAY_S == 0 and self._second.stamp_s == stamp_s + DAY_S - 1:
            stamp_s += DAY_S
        frames = self._close(stamp_s)
        if packet[7] & GPS_FLAG:
            self._gps_seen_s = stamp_s
        return frames

    def _close(self, end_s: int | None) -> list[Frame]:
        """End the second in hand, at the time packet for `end_s` or at none."""
        second, self._second = self._second, _Second(end_s)
        self._settle_word_length(second)
        start_s, due_s = second.stamp_s, self._due_s
        if start_s is None:
            self._due_s = None
            self._opening = second if end_s is not None else None
            return [] if end_s is not None else self._untimed(second)
        self._due_s = start_s + 1
        # A stamp has no checksum: one that disagrees with two neighbours that agree was damaged.
        if due_s is not None and end_s == due_s + 1:
            start_s, self._due_s = due_s, end_s
        frames = []
        for channel in sorted(second.packets):
            frames += self._timed(second, channel, start_s, end_s, vouched=start_s == due_s)
        self._opening = None
        return frames

    def _timed(self, second: _Second, channel: int, start_s: int, end_s: int | None, vouched: bool) -> list[Frame]:
        counts = self._counts(second.packets[channel])
        total = len(counts)
        closed = end_s == start_s + 1
        clean = second.before_damage is None
        if closed and clean:
            self._learn_rate(channel, total)
        rate = self._rates.get(channel)
        if rate is None:
            if end_s is None:
                return [Frame((channel,), counts[None, :], start_s * SECOND_NS, None, self._locked(start_s))]
            return []
        pieces = []
        if self._opening and closed:
            lead = self._counts(self._opening.packets.get(channel, [])[self._opening.after_damage.get(channel, 0) :])
            pieces.append((-len(lead), lead))
        whole_seconds = end_s is not None and total == (end_s - start_s) * rate
        if whole_seconds or (vouched and total == rate) or (end_s is None and clean):
            pieces.append((0, counts))
        elif second.before_damage is not None:
            head = counts[: second.before_damage.get(channel, 0)]
            tail = counts[second.after_damage.get(channel, 0) :]
            span = (end_s - start_s) * rate if end_s is not None else 0
            if (closed or vouched) and len(head) <= rate:
                pieces.append((0, head))
            if len(head) + len(tail) <= span <= MAX_SAMPLES_WITHOUT_TIME and (closed or vouched):
                pieces.append((span - len(tail), tail))
        locked = self._locked(start_s)
        return [
            Frame((channel,), piece[None, :], start_s * SECOND_NS + offset * SECOND_NS // rate, float(rate), locked)
            for offset, piece in pieces
            if len(piece)
        ]

    def _untimed(self, second: _Second) -> list[Frame]:
        lost = 0 if second.before_damage is None else None
        return [
            Frame((channel,), self._counts(packets)[None, :], lost_before=lost)
            for channel, packets in sorted(second.packets.items())
        ]

    def _learn_rate(self, channel: int, count: int) -> None:
        """Whole packets can vanish without trace, so a new rate must be seen twice running."""
        if channel not in self._rates or count == self._last_counts[channel]:
            self._rates[channel] = count
        self._last_counts[channel] = count

    def _locked(self, stamp_s: int) -> bool:
        return self._gps_seen_s is not None and abs(stamp_s - self._gps_seen_s) <= GPS_FLAG_LASTS_S

    def _settle_word_length(self, second: _Second) -> None:
        """Until the packet size is known, go by the majority; the rest lost or gained a byte."""
        sizes = [len(packet) for packets in second.packets.values() for packet in packets]
        if self._packet_bytes or not sizes:
            return
        usual = 5 if sizes.count(5) >= sizes.count(4) else 4
        if sizes.count(usual) < len(sizes):
            self.statistics.skipped_bytes += sum(size for size in sizes if size != usual)
            kept = {key: [p for p in packets if len(p) == usual] for key, packets in second.packets.items()}
            second.packets = {channel: packets for channel, packets in kept.items() if packets}
            second.mark_damage()
            second.before_damage = {}
        if second.stamp_s is not None and second.before_damage is None:
            self._packet_bytes = usual

    def _bits(self) -> int:
        if self._packet_bytes == 5:
            return 24
        return self._options.bits or (18 if self._votes_for_18_bits > 0 else 16)

    def _counts(self, packets: list[bytes]) -> Counts:
        if not packets:
            return np.zeros(0, np.int32)
        rows = np.frombuffer(b"".join(packets), np.uint8).reshape(len(packets), -1).astype(np.int64)
        end = rows[:, -1]
        words = np.zeros(len(rows), np.int64)
        for index in range(rows.shape[1] - 2):
            words |= (rows[:, 1 + index] | (end >> index & 1) << 7) << 8 * index
        if rows.shape[1] == 5:
            return signed(words, 24).astype(np.int32)
        # Only an 18-bit unit clears bits 2 or 3 of the end byte; it rarely sets both over a clear bit 15.
        self._votes_for_18_bits += int((end < 0xFC).sum()) - int(((end >= 0xFC) & (words < 0x8000)).sum())
        return signed(words | (end >> 2 & 3) << 16, self._bits()).astype(np.int32)


class SadcEncoder(Encoder):
    """A unit that is already running; 24 bits unless told otherwise."""

    def __init__(self, options: SadcOptions, channels: int, rate_hz: float) -> None:
        super().__init__(channels, rate_hz, options.bits or 24)
        self._rate = whole_rate("sadc", rate_hz, MAX_RATE)
        self._samples_since_1970: int | None = None

    def _encode(self, samples: NDArray[np.int64], start_ns: int, missing: int) -> bytes:
        if missing or self._samples_since_1970 is None:
            self._samples_since_1970 = (start_ns * self._rate + SECOND_NS // 2) // SECOND_NS
        first = self._samples_since_1970
        self._samples_since_1970 += samples.shape[1]
        scans = self._packets(samples.T)
        ticks = range(-first % self._rate, len(scans), self._rate)
        sent = [scans[: ticks.start].tobytes()]
        for tick in ticks:
            sent += [self._time_packet((first + tick) // self._rate), scans[tick : tick + self._rate].tobytes()]
        return b"".join(sent)

    def _packets(self, scans: NDArray[np.int64]) -> NDArray[np.uint8]:
        octets = [scans >> shift & 0xFF for shift in ((0, 8, 16) if self.bits == 24 else (0, 8))]
        end = (
            0xF0 | (scans >> 16 & 3) << 2 if self.bits == 18 else np.full_like(scans, 0xF8 if self.bits == 24 else 0xFC)
        )
        for index, octet in enumerate(octets):
            end |= octet >> 7 << index
        header = np.broadcast_to(FIRST_SAMPLE_HEADER + np.arange(self.channels), scans.shape)
        return np.stack([header, *(octet & 0x7F for octet in octets), end], axis=-1).astype(np.uint8)

    def _time_packet(self, stamp_s: int) -> bytes:
        at = datetime.fromtimestamp(stamp_s, UTC)
        if not 2000 <= at.year <= 2127:
            raise ProtocolError("sadc can only stamp dates from 2000 on; use another start time or protocol")
        flags = GPS_FLAG if self.clock_locked else 0
        return bytes([TIME_HEADER, at.year - 2000, at.month, at.day, at.second, at.minute, at.hour, flags, 0xFF])


PROTOCOL = Protocol(
    name="sadc",
    summary="SARA SADC10, SADC18, SADC20 and SADC30",
    evidence="One implementation, SeisComP's serial plug-in",
    options_model=SadcOptions,
    make_decoder=SadcDecoder,
    make_encoder=SadcEncoder,
    default_baud=38400,
    default_bits=24,
    stamps_time=True,
    max_channels=MAX_CHANNELS,
    usual_rate_hz=100.0,
    chance_share=0.03,
)
