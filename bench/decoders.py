"""CPU time to decode one second of 3 x 200 sps, on simulated streams read a second at a time."""

import time
import zlib
from collections.abc import Callable

import numpy as np

from bench.report import figure
from firmware_bridge.frames import SECOND_NS
from firmware_bridge.registry import Protocol, protocols

SECONDS = 300
RATE_HZ = 200
START_S = 1_704_067_200


def _reads(protocol: Protocol) -> list[bytes]:
    channels = min(3, protocol.max_channels)
    encoder = protocol.encoder(None, channels, RATE_HZ)
    counts = np.random.default_rng(0).integers(-2048, 2048, (SECONDS, channels, RATE_HZ))
    return [encoder.encode(block, (START_S + second) * SECOND_NS) for second, block in enumerate(counts)]


def _cpu_ms(decode: Callable[[bytes], object], reads: list[bytes]) -> float:
    began = time.process_time()
    for data in reads:
        decode(data)
    return 1000 * (time.process_time() - began) / len(reads)


def _frame_by_frame(data: bytes) -> np.ndarray:
    """The peer: the default frame12 layout as one would first write it, without recovery or counting."""
    scans = []
    for start in range(0, len(data), 13):
        frame = data[start : start + 13]
        if frame[:2] == b"\xa5\x5a" and zlib.crc32(frame[2:9]) == int.from_bytes(frame[9:], "big"):
            packed = int.from_bytes(frame[4:9], "big")
            scans.append([((packed >> shift) + 2048) % 4096 - 2048 for shift in (28, 16, 4)])
    return np.array(scans, np.int32).T


def main() -> None:
    for name, protocol in protocols().items():
        reads = _reads(protocol)
        cpu_ms = min(_cpu_ms(protocol.decoder().feed, reads) for _ in range(3))
        figure(f"{name}: CPU ms for a second of {min(3, protocol.max_channels)} x 200 sps", cpu_ms)
        if name == "frame12":
            peer_ms = min(_cpu_ms(_frame_by_frame, reads) for _ in range(3))
            figure("frame12: times as fast as a plain Python loop", peer_ms / cpu_ms, peer=f"{peer_ms:.3f} ms")


if __name__ == "__main__":
    main()
