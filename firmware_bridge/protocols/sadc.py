"""SARA SADC10, 18, 20 and 30: a packet for each sample, a time packet each second, and no checksum."""

import calendar
import re
from collections import Counter
from dataclasses import dataclass, field, replace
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
MAX_RATE = 500
MAX_PACKETS_WITHOUT_TIME = 2 * MAX_CHANNELS * MAX_RATE
# If no two of the first seconds agree on the rates, the fullest of this many gives them.
MOST_SECONDS_FOR_RATES = 4
PACKETS_TO_OUTVOTE_NOISE = 20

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
    """The sample packets after one time packet, and how many had come at the first and the last damage."""

    stamp_s: int | None = None
    packets: list[bytes] = field(default_factory=list)
    damage: tuple[int, int] | None = None

    def mark_damage(self) -> None:
        self.damage = (self.damage[0] if self.damage else len(self.packets), len(self.packets))

    def order(self) -> list[int]:
        """The channel of each packet."""
        return [packet[0] - FIRST_SAMPLE_HEADER for packet in self.packets]

    def sound_ends(self, usual_order: list[int]) -> tuple[int, int]:
        """The packets before the first index and from the second on have kept their places."""
        order = self.order()
        head = _agreeing(order, usual_order)
        tail = len(order) - _agreeing(order[::-1], usual_order[::-1])
        first, last = self.damage or (tail, head)
        return min(head, first), max(tail, last)


@dataclass(frozen=True, slots=True)
class _Ended:
    """A second between its stamps. `vouched` says that a neighbouring stamp bears its start out.

    `opening` is what came before it without a stamp.
    """

    second: _Second
    start_s: int
    end_s: int | None
    vouched: bool
    opening: _Second | None

    @property
    def is_closed(self) -> bool:
        return self.end_s == self.start_s + 1


def _agreeing(one: list[int], other: list[int]) -> int:
    """The length of their common beginning."""
    differing = (index for index, pair in enumerate(zip(one, other, strict=False)) if pair[0] != pair[1])
    return next(differing, min(len(one), len(other)))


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
    its end. Samples before the first time packet are timed back from it. The first seconds wait for the rates.
    """

    def __init__(self, options: SadcOptions) -> None:
        super().__init__()
        self._options = options
        self._second = _Second()
        self._opening: _Second | None = None
        self._waiting: list[_Ended] = []
        self._due_s: int | None = None
        self._usual_order: list[int] = []
        self._rates: Counter[int] = Counter()
        self._last_totals: Counter[int] = Counter()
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
        self._second.packets.append(packet)
        return self._close(None) if len(self._second.packets) >= MAX_PACKETS_WITHOUT_TIME else []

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
        opening, self._opening = self._opening, None
        if start_s is None:
            self._due_s = None
            if end_s is None:
                return self._as_they_came(second, None)
            self._opening = second
            return []
        # A stamp has no checksum: one that disagrees with two neighbours that agree was damaged.
        if due_s is not None and end_s == due_s + 1:
            start_s = due_s
        self._due_s = start_s + 1
        ended = _Ended(second, start_s, end_s, end_s == start_s + 1 or start_s == due_s, opening)
        self._waiting = [*self._waiting, ended][-MOST_SECONDS_FOR_RATES:]
        if ended.is_closed and not second.damage:
            self._learn_rates(second)
        if not self._rates and (end_s is None or len(self._waiting) == MOST_SECONDS_FOR_RATES):
            self._take_fullest_for_rates()
        if self._rates:
            waiting, self._waiting = self._waiting, []
            return [frame for each in waiting for frame in self._before(each) + self._timed(each)]
        if end_s is None:
            self._waiting = []
            return self._as_they_came(second, start_s)
        return []

    def _before(self, ended: _Ended) -> list[Frame]:
        opening = ended.opening
        if not (opening and ended.is_closed):
            return []
        return self._counted_back(opening.packets[opening.damage[1] if opening.damage else 0 :], ended.start_s)

    def _timed(self, ended: _Ended) -> list[Frame]:
        """The samples whose time is sure."""
        second, start_s, end_s, vouched = ended.second, ended.start_s, ended.end_s, ended.vouched
        totals = Counter(second.order())
        span_s = 0 if end_s is None else end_s - start_s
        fills_span = totals == Counter({channel: span_s * rate for channel, rate in self._rates.items()})
        if fills_span or (vouched and totals == self._rates) or (end_s is None and not second.damage):
            return self._counted_on(second.packets, start_s)
        if not vouched:
            return []
        if not 1 <= span_s <= MAX_PACKETS_WITHOUT_TIME // len(self._usual_order):
            head, _ = second.sound_ends(self._usual_order)
            return self._counted_on(second.packets[:head], start_s) if second.damage else []
        head, tail = second.sound_ends(self._usual_order * span_s)
        tail = max(tail, head + len(second.packets) - span_s * len(self._usual_order))
        before = self._counted_on(second.packets[:head], start_s)
        return before + self._counted_back(second.packets[tail:], start_s + span_s)

    def _counted_on(self, packets: list[bytes], start_s: int) -> list[Frame]:
        return [
            Frame((channel,), counts, start_s * SECOND_NS, float(self._rates[channel]), self._locked(start_s))
            for channel, counts in self._by_channel(packets).items()
            if channel in self._rates
        ]

    def _counted_back(self, packets: list[bytes], end_s: int) -> list[Frame]:
        return [
            replace(frame, start_ns=end_s * SECOND_NS - frame.length * SECOND_NS // self._rates[frame.channels[0]])
            for frame in self._counted_on(packets, end_s)
        ]

    def _as_they_came(self, second: _Second, start_s: int | None) -> list[Frame]:
        """Samples whose rate is unknown, since no whole second has been seen."""
        start_ns, locked = (None, None) if start_s is None else (start_s * SECOND_NS, self._locked(start_s))
        lost = None if second.damage else 0
        by_channel = self._by_channel(second.packets)
        return [Frame((channel,), counts, start_ns, None, locked, lost) for channel, counts in by_channel.items()]

    def _learn_rates(self, second: _Second) -> None:
        """Whole packets can vanish without trace, so new rates must be seen twice running."""
        order = second.order()
        totals = Counter(order)
        if totals == self._last_totals:
            self._rates, self._usual_order = totals, order
        self._last_totals = totals

    def _take_fullest_for_rates(self) -> None:
        """Damage takes packets away far more often than it makes them."""
        closed = [ended.second for ended in self._waiting if ended.is_closed]
        if closed:
            self._usual_order = max(closed, key=lambda second: (len(second.packets), not second.damage)).order()
            self._rates = Counter(self._usual_order)

    def _locked(self, stamp_s: int) -> bool:
        return self._gps_seen_s is not None and abs(stamp_s - self._gps_seen_s) <= GPS_FLAG_LASTS_S

    def _settle_word_length(self, second: _Second) -> None:
        """Until the packet size is known, go by the majority; the rest lost or gained a byte."""
        if self._packet_bytes or not second.packets:
            return
        [(usual, count)] = Counter(map(len, second.packets)).most_common(1)
        if count < len(second.packets):
            self.statistics.skipped_bytes += sum(map(len, second.packets)) - usual * count
            second.packets = [packet for packet in second.packets if len(packet) == usual]
            second.damage = (0, count)
        if second.stamp_s is not None and (not second.damage or count >= PACKETS_TO_OUTVOTE_NOISE):
            self._packet_bytes = usual

    def _bits(self) -> int:
        if self._packet_bytes == 5:
            return 24
        return self._options.bits or (18 if self._votes_for_18_bits > 0 else 16)

    def _by_channel(self, packets: list[bytes]) -> dict[int, Counts]:
        if not packets:
            return {}
        rows = np.frombuffer(b"".join(packets), np.uint8).reshape(len(packets), -1).astype(np.int64)
        channels, values = rows[:, 0] - FIRST_SAMPLE_HEADER, self._values(rows)
        return {channel: values[None, channels == channel] for channel in sorted(set(channels.tolist()))}

    def _values(self, rows: NDArray[np.int64]) -> Counts:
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
