"""Decimal integers, one line for each scan: the AS-1, SEP 064, TC1 and many home-built digitizers."""

import re

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from firmware_bridge.frames import Decoder, Encoder, Frame
from firmware_bridge.registry import Options, Protocol

MAX_CHANNELS = 16
MAX_LINE_BYTES = 256
# Lines in a row that must agree on a number of columns: at first, and to overrule what was learned.
LINES_TO_LEARN = 4
LINES_TO_RELEARN = 16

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
        self._may_learn = options.channels is None
        self._candidates: list[list[int]] = []
        self._candidate_bytes = 0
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
        if final and self._candidates and self._columns is None:
            self._accept_candidates()
        elif final:
            self._reject(0)
        self._close_run()
        frames, self._frames = self._frames, []
        return frames

    def _take(self, line: bytes) -> None:
        broken, self._in_broken_line = self._in_broken_line, False
        if not line:
            return
        scan = None if broken else self._parse(line)
        if scan and len(scan) == self._columns:
            if self._candidates:
                self._reject(0)
            self._run.append(scan)
        elif scan and self._may_learn:
            self._consider(scan, len(line))
        else:
            if self._columns is None and len(self._candidates) > 1:
                self._accept_candidates()
            self._reject(len(line))

    def _consider(self, scan: list[int], length: int) -> None:
        """The first lines may be damaged, or numbers in a start-up banner."""
        if not self._candidates or len(self._candidates[0]) != len(scan):
            self._reject(0)
        self._candidates.append(scan)
        self._candidate_bytes += length
        if len(self._candidates) == (LINES_TO_LEARN if self._columns is None else LINES_TO_RELEARN):
            self._accept_candidates()

    def _accept_candidates(self) -> None:
        self._columns = len(self._candidates[0])
        self._run, self._candidates, self._candidate_bytes = self._candidates, [], 0

    def _parse(self, line: bytes) -> list[int] | None:
        if len(line) > MAX_LINE_BYTES or not _SCAN.fullmatch(line):
            return None
        scan = [int(number) - self._zero for number in _NUMBER.findall(line)]
        in_range = -self._limit <= min(scan) and max(scan) < self._limit
        return scan if in_range and len(scan) <= MAX_CHANNELS else None

    def _reject(self, length: int) -> None:
        self._close_run()
        self.statistics.skipped_bytes += length + self._candidate_bytes
        self._candidates, self._candidate_bytes = [], 0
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
