"""Parts shared by the protocols that send blocks of stamped samples."""

import re
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.frames import DAY_S, SECOND_NS, Decoder, Encoder, Frame, ProtocolError

Block = TypeVar("Block")


class PacketDecoder(Decoder):
    """Finds packets that begin with sync bytes and state their own size. Data may mimic the sync bytes."""

    def __init__(self, sync: bytes, header_bytes: int) -> None:
        super().__init__()
        self._sync = re.compile(sync, re.DOTALL)
        self._header_bytes = header_bytes

    @abstractmethod
    def _packet_size(self, data: bytes, start: int) -> int | None:
        """The size that the header at `start` claims, or None if it cannot be a header."""

    @abstractmethod
    def _accept(self, packet: bytes) -> list[Frame] | None:
        """The frames that a packet releases, or None if it is damaged."""

    def _decode(self, final: bool) -> list[Frame]:
        data = bytes(self._buffer)
        frames: list[Frame] = []
        position = 0
        while True:
            match = self._sync.search(data, position)
            start = match.start() if match else max(position, len(data) - 1)
            self.statistics.skipped_bytes += start - position
            position = start
            if not match or len(data) - start < self._header_bytes:
                break
            size = self._packet_size(data, start)
            if size is not None and start + size <= len(data):
                released = self._accept(data[start : start + size])
                if released is not None:
                    self.statistics.frames += 1
                    frames += released
                    position += size
                    continue
                self.statistics.checksum_errors += 1
            elif size is not None and not final:
                break
            self.statistics.skipped_bytes += 1
            position += 1
        del self._buffer[:position]
        return frames


class Continuity:
    """Works out from the stamps how many samples each channel has lost."""

    def __init__(self) -> None:
        self._due_ns: dict[tuple[int, ...], int] = {}

    def checked(self, frame: Frame) -> Frame:
        """The frame with `lost_before` set. A step back, or on by more than a day, is the clock's doing."""
        if frame.start_ns is None or frame.rate_hz is None:
            return frame
        late_ns = frame.start_ns - self._due_ns.get(frame.channels, frame.start_ns)
        self._due_ns[frame.channels] = frame.start_ns + round(frame.length * SECOND_NS / frame.rate_hz)
        # Stamps come in whole milliseconds at best.
        lost = round(late_ns * frame.rate_hz / SECOND_NS) if abs(late_ns) > 1_000_000 else 0
        return replace(frame, lost_before=lost if lost >= 0 and late_ns <= DAY_S * SECOND_NS else None)


class Resequencer(Generic[Block]):
    """Holds the blocks that follow a gap until it is filled, `limit` of them are waiting, or patience runs out."""

    def __init__(self, expected: int, limit: int, patience_ns: int) -> None:
        self.expected = expected
        self._limit = limit
        self._patience_ns = patience_ns
        self._held: dict[int, Block] = {}
        self._progress_ns = 0

    @property
    def waiting(self) -> bool:
        """Whether there is a gap."""
        return bool(self._held)

    def missing(self) -> Iterator[int]:
        """The numbers still awaited, oldest first."""
        return (number for number in range(self.expected, max(self._held, default=0)) if number not in self._held)

    def push(self, number: int, block: Block, now_ns: int) -> list[Block]:
        """Take a block and give those that are now in order. One already passed is dropped."""
        if number < self.expected:
            return []
        if not self._held:
            self._progress_ns = now_ns
        self._held[number] = block
        if len(self._held) > self._limit or not self._patience_ns:
            self.expected = min(self._held)
        return self._release(now_ns)

    def skip(self, number: int, now_ns: int) -> list[Block]:
        """Stop waiting for `number` and for everything before it."""
        passed = [self._held.pop(held) for held in sorted(self._held) if held <= number]
        self.expected = max(self.expected, number + 1)
        return passed + self._release(now_ns)

    def expire(self, now_ns: int, final: bool = False) -> list[Block]:
        """Give up on every gap if nothing has come of waiting, or if the stream has ended."""
        if self._held and (final or now_ns - self._progress_ns >= self._patience_ns):
            return self.skip(max(self._held), now_ns)
        return []

    def _release(self, now_ns: int) -> list[Block]:
        released = []
        while self.expected in self._held:
            released.append(self._held.pop(self.expected))
            self.expected += 1
            self._progress_ns = now_ns
        return released


class BlockEncoder(Encoder):
    """Gathers samples into blocks. With `grid_ns`, blocks start on that grid and samples before it are not sent."""

    def __init__(self, channels: int, rate_hz: float, bits: int, block_samples: int, grid_ns: int = 0) -> None:
        super().__init__(channels, rate_hz, bits)
        self._block_samples = block_samples
        self._grid_ns = grid_ns
        self._pending = np.zeros((channels, 0), np.int64)
        self._pending_ns = 0
        self._on_grid = False

    @abstractmethod
    def _block(self, samples: NDArray[np.int64], start_ns: int) -> bytes:
        """One block of every channel."""

    def _short_block(self, samples: NDArray[np.int64], start_ns: int) -> bytes:
        return b""

    @property
    def pending_samples(self) -> int:
        return self._pending.shape[1]

    def finish(self) -> bytes:
        samples, self._pending = self._pending, self._pending[:, :0]
        self._on_grid = False
        return self._short_block(samples, self._stamp_ns()) if samples.size else b""

    def _encode(self, samples: NDArray[np.int64], start_ns: int, missing: int) -> bytes:
        sent = [self.finish()] if missing else []
        self._pending_ns = start_ns - self.duration_ns(self._pending.shape[1])
        self._pending = np.concatenate([self._pending, samples], axis=1)
        if self._grid_ns and not self._on_grid:
            half_sample_ns = self.duration_ns(1) // 2
            until_grid_ns = (half_sample_ns - self._pending_ns) % self._grid_ns - half_sample_ns
            early = max(0, round(until_grid_ns * self.rate_hz / SECOND_NS))
            self._on_grid = early < self._pending.shape[1]
            self._advance(early)
        while self._pending.shape[1] >= self._block_samples:
            sent.append(self._block(self._pending[:, : self._block_samples], self._stamp_ns()))
            self._advance(self._block_samples)
        return b"".join(sent)

    def _advance(self, samples: int) -> None:
        self._pending = self._pending[:, samples:]
        self._pending_ns += self.duration_ns(samples)

    def _stamp_ns(self) -> int:
        step_ns = self._grid_ns or 1_000_000
        return (self._pending_ns + step_ns // 2) // step_ns * step_ns


def whole_rate(name: str, rate_hz: float, highest: int) -> int:
    """The rate as an integer, for protocols that count samples in each second."""
    if abs(rate_hz - round(rate_hz)) > 1e-6 * rate_hz or not 1 <= round(rate_hz) <= highest:
        raise ProtocolError(f"{name} needs a whole rate of 1 to {highest} sps, not {rate_hz:g}; resample the waveforms")
    return round(rate_hz)
