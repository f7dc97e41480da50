"""Coverage-guided fuzzing of one decoder: `python -m fuzz.decoders NAME -max_total_time=15`.

NAME is a protocol, `nmea` or `recognition`; the other arguments go to libFuzzer. Needs `pip install atheris`.
Random bytes seldom pass a checksum, so odd-numbered inputs are given good ones to reach the code behind it.
"""

import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["firmware_bridge"]):
    from firmware_bridge import nmea, recognition, registry
    from firmware_bridge.altus import Packet
    from firmware_bridge.checksums import xor_of
    from firmware_bridge.frames import SECOND_NS, Frame
    from firmware_bridge.protocols import anyshake, gcf

    PROTOCOLS = registry.protocols()

START_NS = 1_704_067_200 * SECOND_NS
SEPARATOR = b"\n\n"
MOST_BUFFERED_BYTES = 33_000
# Options that bring in code the defaults leave out.
OTHER_OPTIONS: dict[str, dict[str, object]] = {
    "frame12": {"checksum": "none", "counter_bytes": 1, "sync": "A5"},
    "k2": {"start": "restart", "ask_status": True},
    "sadc": {"bits": 18, "start_rate_hz": 100},
    "anyshake": {"version": 2},
    "ascii": {"bits": 12, "zero": 2048},
    "dataq": {"start": True},
    "gcf": {"resend_wait_s": 1},
}


def _seal_anyshake(body: bytes) -> bytes:
    if len(body) == 72:
        return anyshake.SYNC[2] + body + bytes([xor_of(body)])
    return anyshake.SYNC[3] + body + bytes([xor_of(body)]) + anyshake.V3_TAIL


SEALS: dict[str, Callable[[bytes], bytes]] = {
    "gcf": lambda body: gcf.transport(body[0], body[1:]),
    "k2": lambda body: Packet(body[0], len(body) % 4, body[1:]).to_bytes(),
    "anyshake": _seal_anyshake,
    "nmea": lambda body: nmea.sentence(body.decode("latin-1")),
}
UNSEALS: dict[str, Callable[[bytes], bytes]] = {
    "gcf": lambda packet: packet[1:2] + packet[4:-2],
    "k2": lambda packet: packet[1:2] + packet[10:-4],
    "anyshake": lambda packet: packet[2:-3] if packet.startswith(anyshake.SYNC[3]) else packet[2:-1],
    "nmea": lambda packets: SEPARATOR.join(re.findall(rb"\$(.*)\*", packets)),
}


def _seeds(name: str) -> list[bytes]:
    """Sound streams, as they travel and without their checksums."""
    seeds = []
    for variant in (0, 2):
        if name == "nmea":
            packets = [nmea.NmeaEncoder(38.1, 46.3).encode(START_NS + second * SECOND_NS) for second in (-1, 0)]
            packets.append(nmea.sentence("GPZDA,000000.00,01,01,2024,00,00"))
        else:
            protocol = PROTOCOLS.get(name, PROTOCOLS["frame12"])
            channels = 3 if name in ("anyshake", "frame12") else 1
            encoder = protocol.encoder(OTHER_OPTIONS.get(protocol.name) if variant else None, channels, 10)
            step = 1 if name == "anyshake" and not variant else 5 if name == "anyshake" else 10
            counts = np.arange(channels * step).reshape(channels, step) * 37 - 200
            packets = [encoder.encode(counts, START_NS + index * step * SECOND_NS // 10) for index in range(5)]
        seeds.append(bytes([variant, 7]) + b"".join(packets))
        if name in UNSEALS:
            seeds.append(bytes([variant + 1, 7]) + SEPARATOR.join(map(UNSEALS[name], packets)))
    return seeds


def _samples(frames: list[Frame]) -> dict[int, list[int]]:
    samples: dict[int, list[int]] = {}
    for frame in frames:
        assert frame.counts.dtype == np.int32 and frame.length > 0
        assert frame.lost_before is None or frame.lost_before >= 0
        assert frame.rate_hz is None or frame.rate_hz > 0
        assert frame.start_ns is None or 0 <= frame.start_ns < 2**63
        for position, row in zip(frame.channels, frame.counts, strict=True):
            samples.setdefault(position, []).extend(row.tolist())
    return samples


def _check_digitizer(name: str, options: dict[str, object] | None, stream: bytes, pieces: list[bytes]) -> None:
    """No crash, bounded buffers, and the same samples however the bytes are split."""
    protocol = PROTOCOLS[name]
    whole, split, timed = (protocol.decoder(options) for _ in range(3))
    frames: list[Frame] = []
    for index, piece in enumerate(pieces):
        frames += split.feed(piece)
        _samples(timed.feed(piece, index * 2 * SECOND_NS))
        assert split.buffered_bytes <= MOST_BUFFERED_BYTES
    assert _samples(whole.feed(stream) + whole.finish()) == _samples(frames + split.finish())
    protocol.encoder(None, 1, 10).answer(stream + timed.replies())


def _check_nmea(stream: bytes, pieces: list[bytes]) -> None:
    split, timed = nmea.NmeaDecoder(START_NS), nmea.NmeaDecoder(START_NS, baud=4800)
    fixes = [fix for piece in pieces for fix in split.feed(piece, 0)]
    assert fixes == nmea.NmeaDecoder(START_NS).feed(stream, 0)
    for index, piece in enumerate(pieces):
        assert all(fix.valid == (fix.utc_ns is not None) for fix in timed.feed(piece, index * SECOND_NS // 4))


def check(name: str, data: bytes) -> None:
    """The first byte chooses sealing and options, the second the size of the reads."""
    if len(data) < 3:
        return
    stream = data[2:]
    if data[0] & 1 and name in SEALS:
        stream = b"".join(SEALS[name](body) for body in stream.split(SEPARATOR) if body)
    size = data[1] + 1
    pieces = [stream[start : start + size] for start in range(0, len(stream), size)]
    if name == "nmea":
        _check_nmea(stream, pieces)
    elif name == "recognition":
        recognition.recognise(stream)
    else:
        _check_digitizer(name, OTHER_OPTIONS.get(name) if data[0] & 2 else None, stream, pieces)


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in (*PROTOCOLS, "nmea", "recognition"):
        sys.exit(__doc__)
    name = sys.argv[1]
    # libFuzzer ends the process itself, so the corpus is kept, and the next run starts from it.
    corpus = Path(tempfile.gettempdir()) / f"stationd-fuzz-{name}"
    corpus.mkdir(exist_ok=True)
    for index, seed in enumerate(_seeds(name)):
        (corpus / f"seed-{index}").write_bytes(seed)
    arguments = [sys.argv[0], str(corpus), "-timeout=10", f"-artifact_prefix={corpus}-", *sys.argv[2:]]
    atheris.Setup(arguments, lambda data: check(name, data))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
