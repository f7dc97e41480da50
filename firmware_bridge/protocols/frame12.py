"""A general binary frame, one scan each: sync bytes, optional counter, a word for each channel, optional checksum."""

from itertools import pairwise
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator, model_validator

from firmware_bridge.checksums import CHECKSUM_BYTES, ChecksumName, checksum_rows
from firmware_bridge.frames import Counts, Decoder, Encoder, Frame
from firmware_bridge.registry import Options, Protocol
from firmware_bridge.words import ByteOrder, read_words, signed, write_words

MAX_CHANNELS = 32
# Frames checked in one pass: few just after damage, so that a ruined stream costs no more than a clean one per byte.
SHORT_PASS = 16
LONG_PASS = 4096

Rows = NDArray[np.uint8]


class Frame12Options(Options):
    """The layout of a frame."""

    sync: str = Field("A5 5A", description="The 1 to 8 bytes that begin each frame, in hexadecimal.")
    channels: int = Field(3, ge=1, le=MAX_CHANNELS, description="Samples in a frame, one for each channel.")
    bits: int = Field(12, ge=8, le=32, description="Bits of the converter.")
    word_bits: Literal[12, 16, 24, 32] | None = Field(
        None,
        description="Bits a sample takes on the wire; 12 packs two into three bytes. Default: the least that fits.",
    )
    justify: Literal["right", "left"] = Field("right", description="Where a sample sits in a wider word.")
    byte_order: ByteOrder = Field("big", description="Order of the bytes in samples, counter and checksum.")
    coding: Literal["twos-complement", "offset-binary"] = Field(
        "twos-complement", description="How negative samples are written."
    )
    counter_bytes: int = Field(2, ge=0, le=4, description="Size of the frame counter after the sync bytes; 0 for none.")
    checksum: ChecksumName = Field("crc32", description="The checksum that ends a frame.")
    checksum_covers_sync: bool = Field(False, description="Whether the checksum includes the sync bytes.")

    @field_validator("sync")
    @classmethod
    def _is_hexadecimal(cls, text: str) -> str:
        try:
            length = len(bytes.fromhex(text))
        except ValueError:
            length = 0
        if not 1 <= length <= 8:
            raise ValueError('write 1 to 8 bytes in hexadecimal, such as "A5 5A"')
        return text

    @model_validator(mode="after")
    def _samples_fit(self) -> Self:
        if self.word_bits is not None and self.word_bits < self.bits:
            raise ValueError(f"{self.bits} bits do not fit in word_bits = {self.word_bits}; raise word_bits")
        return self


class Layout:
    """Reads and writes the fields of many frames at once, one frame to a row."""

    def __init__(self, options: Frame12Options) -> None:
        self.options = options
        self.sync = bytes.fromhex(options.sync)
        self.word_bits = options.word_bits or min(size for size in (12, 16, 24, 32) if size >= options.bits)
        self.counter_modulus = 1 << 8 * options.counter_bytes
        self.checksum_bytes = CHECKSUM_BYTES[options.checksum]
        self._samples_at = len(self.sync) + options.counter_bytes
        self._checksum_at = self._samples_at + (options.channels * self.word_bits + 7) // 8
        self._covered = slice(0 if options.checksum_covers_sync else len(self.sync), self._checksum_at)
        self.size = self._checksum_at + self.checksum_bytes
        self._padding_bits = self.word_bits - options.bits if options.justify == "left" else 0
        self._offset = 1 << (options.bits - 1) if options.coding == "offset-binary" else 0
        # A packed sample lies within two neighbouring bytes, flush with one end of them or the other.
        channel = np.arange(options.channels)
        self._packed_bytes = (3 * channel // 2)[:, None] + np.arange(2)
        self._packed_shifts = 4 * (channel % 2 if options.byte_order == "little" else 1 - channel % 2)

    def intact(self, rows: Rows) -> NDArray[np.bool_]:
        """Which rows have the sync bytes and a good checksum."""
        good = rows[:, 0] == self.sync[0]
        for index in range(1, len(self.sync)):
            good &= rows[:, index] == self.sync[index]
        if self.checksum_bytes:
            stated = read_words(rows[:, self._checksum_at :], self.options.byte_order)
            good &= checksum_rows(self.options.checksum, rows[:, self._covered]) == stated
        return good

    def counters(self, rows: Rows) -> NDArray[np.int64]:
        """Each row's counter. Without one it is always 0, which modulo 1 never jumps."""
        if not self.options.counter_bytes:
            return np.zeros(len(rows), np.int64)
        return read_words(rows[:, len(self.sync) : self._samples_at], self.options.byte_order)

    def counts(self, rows: Rows) -> Counts:
        """The samples, channels x rows."""
        octets = rows[:, self._samples_at : self._checksum_at]
        if self.word_bits == 12:
            words = read_words(octets[:, self._packed_bytes], self.options.byte_order) >> self._packed_shifts
        else:
            words = read_words(octets.reshape(len(rows), self.options.channels, -1), self.options.byte_order)
        values = signed((words >> self._padding_bits) - self._offset, self.options.bits)
        return np.ascontiguousarray(values.T, dtype=np.int32)

    def write(self, samples: NDArray[np.int64], first_counter: int) -> bytes:
        """The frames for channels x n samples."""
        order = self.options.byte_order
        count = samples.shape[1]
        rows = np.zeros((count, self.size), np.uint8)
        rows[:, : len(self.sync)] = list(self.sync)
        counters = first_counter + np.arange(count)
        rows[:, len(self.sync) : self._samples_at] = write_words(counters, self.options.counter_bytes, order)
        words = ((samples.T + self._offset) << self._padding_bits) & ((1 << self.word_bits) - 1)
        octets = rows[:, self._samples_at : self._checksum_at]
        if self.word_bits == 12:
            pairs = write_words(words << self._packed_shifts, 2, order)
            for channel, columns in enumerate(self._packed_bytes):
                octets[:, columns] |= pairs[:, channel]
        else:
            octets[:] = write_words(words, self.word_bits // 8, order).reshape(octets.shape)
        if self.checksum_bytes:
            sums = checksum_rows(self.options.checksum, rows[:, self._covered])
            rows[:, self._checksum_at :] = write_words(sums, self.checksum_bytes, order)
        return rows.tobytes()


class Frame12Decoder(Decoder):
    """Checks whole runs of frames at once, and hunts for the sync bytes only after damage."""

    def __init__(self, options: Frame12Options) -> None:
        super().__init__()
        self._layout = Layout(options)
        self._channels = tuple(range(options.channels))
        # Samples can mimic sync bytes and a short checksum, so then it takes two frames in a row to find the place.
        self._frames_to_lock = 1 if self._layout.checksum_bytes >= 2 else 2
        self._locked = False
        self._skipped_since_frame = False
        self._last_counter: int | None = None

    def _decode(self, final: bool) -> list[Frame]:
        layout = self._layout
        data = bytes(self._buffer)
        frames: list[Frame] = []
        position = 0
        most = LONG_PASS
        while True:
            if not self._locked:
                position = self._hunt(data, position)
            needed = 1 if self._locked else self._frames_to_lock
            count = min((len(data) - position) // layout.size, most)
            if count < needed:
                break
            rows = np.frombuffer(data, np.uint8, count * layout.size, position).reshape(count, layout.size)
            counters = layout.counters(rows)
            good = self._good_run(rows, counters)
            if good >= needed:
                frames += self._frames(rows[:good], counters[:good])
                position += good * layout.size
                self._locked = True
                most = min(4 * most, LONG_PASS)
                continue
            if self._locked:
                damaged = data.startswith(layout.sync, position) and not layout.intact(rows[:1])[0]
                self.statistics.checksum_errors += int(damaged)
                self._locked = False
            else:
                self._skip(1)
                position += 1
            most = SHORT_PASS
        del self._buffer[:position]
        return frames

    def _hunt(self, data: bytes, position: int) -> int:
        found = data.find(self._layout.sync, position)
        if found < 0:
            found = max(position, len(data) - len(self._layout.sync) + 1)
        self._skip(found - position)
        return found

    def _skip(self, count: int) -> None:
        self.statistics.skipped_bytes += count
        self._skipped_since_frame |= count > 0

    def _good_run(self, rows: Rows, counters: NDArray[np.int64]) -> int:
        """How many of the leading rows can be believed."""
        good = self._layout.intact(rows)
        if self._frames_to_lock > 1:
            # With little or no checksum, a jump in the counter must be confirmed by the frame after it.
            before = self._last_counter if self._locked and self._last_counter is not None else counters[0] - 1
            good &= (np.diff(counters, prepend=before) - 1) % self._layout.counter_modulus == 0
        first_bad = int(good.argmin())
        return len(rows) if good[first_bad] else first_bad

    def _frames(self, rows: Rows, counters: NDArray[np.int64]) -> list[Frame]:
        counts = self._layout.counts(rows)
        jumps = (counters[1:] - counters[:-1] - 1) & (self._layout.counter_modulus - 1)
        edges = [0, *(jumps.nonzero()[0] + 1).tolist(), len(rows)]
        frames = []
        for first, end in pairwise(edges):
            lost = self._lost_before(int(counters[first]))
            frames.append(Frame(self._channels, counts[:, first:end], lost_before=lost))
            self._last_counter = int(counters[end - 1])
            self._skipped_since_frame = False
        self.statistics.frames += len(rows)
        return frames

    def _lost_before(self, counter: int) -> int | None:
        modulus = self._layout.counter_modulus
        if self._last_counter is None:
            return 0
        if modulus == 1:
            return None if self._skipped_since_frame else 0
        lost = (counter - self._last_counter - 1) % modulus
        restarted = lost >= modulus // 2 or (lost > 0 and counter == 0 and modulus > 256)
        return None if restarted else lost


class Frame12Encoder(Encoder):
    """The counter runs on through a gap, as it would in a digitizer whose line was cut."""

    def __init__(self, options: Frame12Options, channels: int, rate_hz: float) -> None:
        super().__init__(channels, rate_hz, options.bits)
        self._layout = Layout(options)
        self._counter = 0

    def _encode(self, samples: NDArray[np.int64], start_ns: int, missing: int) -> bytes:
        first = self._counter + max(missing, 0)
        self._counter = (first + samples.shape[1]) % self._layout.counter_modulus
        return self._layout.write(samples, first)


PROTOCOL = Protocol(
    name="frame12",
    summary="General binary frames whose layout is set by options",
    evidence="A layout you describe; it is no manufacturer's format",
    options_model=Frame12Options,
    make_decoder=Frame12Decoder,
    make_encoder=Frame12Encoder,
    default_baud=38400,
    default_bits=12,
    stamps_time=False,
    max_channels=MAX_CHANNELS,
    usual_rate_hz=200.0,
)
