"""Decimal integers, one line for each scan: the AS-1, SEP 064, TC1 and many home-built digitizers."""

import re

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from firmware_bridge.frames import Decoder, Encoder, Frame
from firmware_bridge.registry import Options, Protocol

MAX_CHANNELS = 16
MAX_LINE_BYTES = 256

_SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))
_LINE = re.compile(rb"([^\r\n]*)[\r\n]")
_NUMBER = re.compile(rb"[-+]?\d+")
_SCAN = re.compile(rb"[ \t]*[-+]?\d{1,10}(?:(?:[ \t]*[,;][ \t]*|[ \t]+)[-+]?\d{1,10})*[ \t,;]*")


class AsciiOptions(Options):
    """What the numbers on a line mean."""

    channels: int | None = Field(
        None, ge=1, le=MAX_CHANNELS, description="Numbers on each line. Default: learned from the first lines."
    )
    zero: int = Field(
        0, ge=-(2**31), le=2**31, description="The number sent for zero volts: 2048 on an AS-1, 32768 on a TC1."
    )
    bits: int = Field(32, ge=8, le=32, description="Bits of the converter; a line beyond its range is damaged.")


class AsciiDecoder(Decoder):
    """Drops the first line, which may be the tail of one, and any line that is not the right count of integers."""

    def __init__(self, options: AsciiOptions) -> None:
        super().__init__()
        self._zero = options.zero
        self._limit = 1 << (options.bits - 1)
        self._columns = options.channels
        self._in_broken_line = True
        self._first_scan: list[int] | None = None
        self._first_scan_bytes = 0
        self._started = False
        self._lost: int | None = 0
        self._run: list[list[int]] = []
        self._frames: list[Frame] = []

    def detected_options(self) -> dict[str, object]:
        return {"channels": self._columns} if self._columns else {}

    def _decode(self, final: bool) -> list[Frame]:
        text = self._buffer.translate(_SEVEN_BITS)
        end = max(text.rfind(b"\n"), text.rfind(b"\r")) + 1
        for line in _LINE.findall(text, 0, end):
            self._take(line)
        if len(text) - end > MAX_LINE_BYTES:
            self._reject(len(text) - end)
            self._in_broken_line = True
            end = len(text)
        del self._buffer[:end]
        if final and self._first_scan:
            self._settle_columns(self._first_scan)
        self._close_run()
        frames, self._frames = self._frames, []
        return frames

    def _take(self, line: bytes) -> None:
        broken, self._in_broken_line = self._in_broken_line, False
        if not line:
            return
        scan = None if broken else self._parse(line)
        if scan and self._columns is None:
            # Two lines must agree on the number of columns, in case the first is damaged.
            if not self._first_scan or len(self._first_scan) != len(scan):
                self._reject(0)
                self._first_scan, self._first_scan_bytes = scan, len(line)
                return
            self._settle_columns(self._first_scan)
        if scan and len(scan) == self._columns:
            self._run.append(scan)
        else:
            self._reject(len(line))

    def _settle_columns(self, first_scan: list[int]) -> None:
        self._columns = len(first_scan)
        self._run.append(first_scan)
        self._first_scan, self._first_scan_bytes = None, 0

    def _parse(self, line: bytes) -> list[int] | None:
        if len(line) > MAX_LINE_BYTES or not _SCAN.fullmatch(line):
            return None
        scan = [int(number) - self._zero for number in _NUMBER.findall(line)]
        in_range = -self._limit <= min(scan) and max(scan) < self._limit
        return scan if in_range and len(scan) <= MAX_CHANNELS else None

    def _reject(self, length: int) -> None:
        self._close_run()
        self.statistics.skipped_bytes += length + self._first_scan_bytes
        self._first_scan, self._first_scan_bytes = None, 0
        if self._started:
            self._lost = None

    def _close_run(self) -> None:
        if not self._run:
            return
        counts = np.ascontiguousarray(np.array(self._run, np.int32).T)
        self._frames.append(Frame(tuple(range(len(counts))), counts, lost_before=self._lost))
        self.statistics.frames += len(self._run)
        self._run, self._lost, self._started = [], 0, True


class AsciiEncoder(Encoder):
    """Begins with a line end, so that a listener can trust the first line."""

    def __init__(self, options: AsciiOptions, channels: int, rate_hz: float) -> None:
        super().__init__(channels, rate_hz, options.bits)
        self._zero = options.zero
        self._opening = "\r\n"

    def _encode(self, samples: NDArray[np.int64], start_ns: int, missing: int) -> bytes:
        lines = [",".join(map(str, scan)) + "\r\n" for scan in (samples.T + self._zero).tolist()]
        opening, self._opening = self._opening, ""
        return (opening + "".join(lines)).encode()


PROTOCOL = Protocol(
    name="ascii",
    summary="Lines of decimal integers: AS-1, SEP 064, TC1, or several columns",
    evidence="AmaSeis sources, the SEP vendor sheet and the TC1 firmware",
    options_model=AsciiOptions,
    make_decoder=AsciiDecoder,
    make_encoder=AsciiEncoder,
    default_baud=9600,
    default_bits=32,
    stamps_time=False,
    max_channels=MAX_CHANNELS,
    usual_rate_hz=20.0,
    chance_share=0.06,
)
