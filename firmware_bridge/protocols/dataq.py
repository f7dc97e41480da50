"""The 12-bit binary form of the DATAQ DI-151, DI-154 and DI-194: two bytes a sample, told apart by their low bit."""

import re

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from firmware_bridge.frames import Decoder, Encoder, Frame
from firmware_bridge.registry import Options, Protocol

START_COMMAND = b"\x00S1"

_LOW_BIT = bytes(byte & 1 for byte in range(256))
_PAIRS = re.compile(rb"(?:\x00\x01)++")


class DataqOptions(Options):
    """How to read, and whether to start, a DATAQ unit."""

    zero: int = Field(2048, ge=0, le=4095, description="The value sent for zero volts; 0 keeps values as sent.")
    start: bool = Field(False, description="Send the start command whenever the unit has been silent for 5 s.")


class DataqDecoder(Decoder):
    """Takes every run of well-ordered byte pairs."""

    def __init__(self, options: DataqOptions) -> None:
        super().__init__()
        self._options = options
        self._lost: int | None = 0

    def _decode(self, final: bool) -> list[Frame]:
        data = bytes(self._buffer)
        frames = []
        position = 0
        for run in _PAIRS.finditer(data.translate(_LOW_BIT)):
            self._skip(run.start() - position)
            position = run.end()
            pairs = np.frombuffer(data[run.start() : position], np.uint8).reshape(-1, 2).astype(np.int32)
            values = (pairs[:, 0] >> 3) + ((pairs[:, 1] & 0xFE) << 4) - self._options.zero
            frames.append(Frame((0,), values[None, :], lost_before=self._lost))
            self.statistics.frames += len(values)
            self._lost = 0
        end = len(data) - 1 if data and not data[-1] & 1 else len(data)
        self._skip(end - position)
        del self._buffer[:end]
        if self._options.start:
            self._start_if_silent(bool(frames), START_COMMAND)
        return frames

    def _skip(self, count: int) -> None:
        self.statistics.skipped_bytes += count
        if count and self.statistics.frames:
            self._lost = None


class DataqEncoder(Encoder):
    """A unit that is already running, its digital inputs low."""

    def __init__(self, options: DataqOptions, channels: int, rate_hz: float) -> None:
        # The converter's own range depends on `zero`, and is applied below.
        super().__init__(channels, rate_hz, bits=13)
        self._zero = options.zero

    def _encode(self, samples: NDArray[np.int64], start_ns: int, missing: int) -> bytes:
        values = np.clip(samples[0] + self._zero, 0, 4095)
        return np.column_stack([(values & 0x1F) << 3, (values >> 5) << 1 | 1]).astype(np.uint8).tobytes()


PROTOCOL = Protocol(
    name="dataq",
    summary="DATAQ DI-151, DI-154 and DI-194, 12-bit binary",
    evidence="AmaSeis sources",
    options_model=DataqOptions,
    make_decoder=DataqDecoder,
    make_encoder=DataqEncoder,
    default_baud=4800,
    default_bits=12,
    stamps_time=False,
    max_channels=1,
    usual_rate_hz=240.0,
    chance_share=0.65,
)
