"""`stationd decode`: a capture of a serial line as miniSEED."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import click

from firmware_bridge import recognition, registry
from firmware_bridge.frames import Decoder, Frame, ProtocolError
from stationd.cli.output import json_option, note, print_json, print_table
from stationd.formats.files import MB, write_atomically
from stationd.formats.miniseed import ChannelPacker, SeedRecord, check_seed_id, join_records
from stationd.model.errors import InputError
from stationd.model.times import NS_PER_S, format_time, parse_time
from stationd.model.waveform import UNTIMED, Block, ClockQuality

LARGEST_CAPTURE_BYTES = 1000 * MB
READ_BYTES = 1 << 16
# miniSEED 2 readers tell a header's byte order by whether its year is plausible.
WRITABLE_NS = range(parse_time("1901-01-01"), parse_time("2100-01-01"))
# Noise can pass for a few packets of a protocol without a checksum; so little is not judged.
FEWEST_BYTES_TO_JUDGE = 64


@dataclass
class _Channel:
    """Lays one channel's frames out in time. Unstamped ones are counted on from `anchor_ns`."""

    seed_id: str
    packer: ChannelPacker
    anchor_ns: int
    rate_hz: float
    since_anchor: int = 0
    first_ns: int | None = None
    samples: int = 0
    gaps: int = 0
    unmeasured_gaps: int = 0
    stamped: bool = False
    rate_stated: bool = False
    records: list[SeedRecord] = field(default_factory=list)

    @property
    def end_ns(self) -> int:
        return self.anchor_ns + round(self.since_anchor * NS_PER_S / self.rate_hz)

    def add(self, frame: Frame, row: int) -> None:
        rate_hz = frame.rate_hz or self.rate_hz
        continues = self.samples > 0 and frame.lost_before == 0 and rate_hz == self.rate_hz
        if frame.start_ns is not None:
            self.anchor_ns, self.since_anchor = frame.start_ns, 0
        elif self.samples and not continues:
            # A loss of unknown length still has to show as a gap, so it gets the least that can.
            self.since_anchor += 1 if frame.lost_before is None else frame.lost_before
            self.unmeasured_gaps += frame.lost_before is None
            self.anchor_ns, self.since_anchor = self.end_ns, 0
        self.rate_hz = rate_hz
        start_ns = self.end_ns
        if start_ns not in WRITABLE_NS:
            raise InputError(f"{self.seed_id} has a time outside the years 1901 to 2099, which miniSEED cannot hold")
        locked = frame.start_ns is not None and frame.clock_locked
        clock = ClockQuality("locked", 0.5 / rate_hz) if locked else UNTIMED
        self.records += self.packer.feed(Block(self.seed_id, start_ns, rate_hz, frame.counts, clock, continues), row)
        self.gaps += self.samples > 0 and not continues
        self.first_ns = start_ns if self.first_ns is None else self.first_ns
        self.since_anchor += frame.length
        self.samples += frame.length
        self.stamped |= frame.start_ns is not None
        self.rate_stated |= frame.rate_hz is not None

    def summary(self) -> dict[str, Any]:
        return {
            "id": self.seed_id,
            "start": format_time(self.first_ns or 0),
            "end": format_time(self.end_ns),
            "rate_hz": self.rate_hz,
            "samples": self.samples,
            "gaps": self.gaps,
            "stamped": self.stamped,
        }


class _Capture:
    """A capture being read, which remembers its size and its first bytes for the sake of a hint."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = 0
        self.opening = b""

    def frames(self, decoder: Decoder) -> Iterator[Frame]:
        if self.path.is_char_device():
            raise InputError(f"{self.path} is a device, not a capture; save its bytes to a file, or use stationd probe")
        self._check_size(self.path.stat().st_size)
        with self.path.open("rb") as file:
            while data := file.read(READ_BYTES):
                self.opening = self.opening or data
                self.size += len(data)
                self._check_size(self.size)
                yield from decoder.feed(data)
        yield from decoder.finish()

    def hint(self, protocol: registry.Protocol) -> str:
        if not self.size:
            return "the file is empty"
        if recognition.is_nmea(self.opening):
            return "it holds a GPS receiver's NMEA sentences; capture the digitizer's port instead"
        found = recognition.recognise(self.opening)
        if found is None:
            return "check --protocol, --option and the baud rate it was captured at; `stationd probe PORT` finds them"
        options = found.options if found.guessed else {}
        flags = "".join(f" --option {key}={str(value).lower().replace(' ', '')}" for key, value in options.items())
        if found.protocol is protocol and not flags:
            return "try it without --option"
        return f"try --protocol {found.protocol.name}{flags}"

    def _check_size(self, size: int) -> None:
        if size > LARGEST_CAPTURE_BYTES:
            raise InputError(f"{self.path} is larger than the limit of {LARGEST_CAPTURE_BYTES // MB} MB; split it")


def _default_code(position: int, component: str | None, components: str, rate_hz: float) -> str:
    """LOC.CHA. The first three channels have no location code; each further three share one."""
    component = component or components[position % len(components)]
    group = position // len(components) if component in components else position
    band = "H" if rate_hz >= 80 else "B" if rate_hz >= 10 else "M" if rate_hz > 1 else "L"
    return f"{f'{group:02d}' if group else ''}.{band}H{component}"


def _given_ids(station: str, channel_codes: str | None) -> list[str]:
    check_seed_id(f"{station}..Z")
    codes = [code.strip().upper() for code in channel_codes.split(",")] if channel_codes else []
    seed_ids = [f"{station}.{code}" if "." in code else f"{station}..{code}" for code in codes]
    for seed_id in seed_ids:
        check_seed_id(seed_id)
    return seed_ids


def _notes(channels: list[_Channel], rate_hz: float | None, start: str | None) -> Iterator[str]:
    if rate_hz is None and not all(channel.rate_stated for channel in channels):
        yield f"The stream does not say its rate, so {channels[0].rate_hz:g} sps was assumed; set it with --rate."
    if rate_hz is not None and all(channel.rate_stated for channel in channels):
        yield "The stream says its own rate, so --rate was not used."
    if start is None and not all(channel.stamped for channel in channels):
        yield "The stream carries no time, so it starts in 1970; set the first sample's time with --start."
    if start is not None and all(channel.stamped for channel in channels):
        yield "The stream carries its own time, so --start was not used."
    if unmeasured := max(channel.unmeasured_gaps for channel in channels):
        yield f"Gaps of unknown length: {unmeasured}. Each was left one sample long, so later times may be early."


@click.command("decode")
@click.argument("capture_path", metavar="CAPTURE", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--protocol",
    "protocol_name",
    required=True,
    metavar="NAME",
    help=f"What the digitizer speaks: {', '.join(registry.protocols())}.",
)
@click.option("--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The miniSEED to write.")
@click.option("--option", "pairs", multiple=True, metavar="KEY=VALUE", help="A protocol option; may be repeated.")
@click.option("--rate", "rate_hz", type=float, metavar="SPS", help="Samples a second, if the stream does not say.")
@click.option("--start", metavar="TIME", help="UTC time of the first sample, if the stream does not say.")
@click.option("--station", default="XX.SITE", show_default=True, metavar="NET.STA", help="The station's code.")
@click.option("--channels", "channel_codes", metavar="CODES", help="Channel codes in order, such as HNZ,HNN,HNE.")
@json_option
def command(
    capture_path: Path,
    protocol_name: str,
    out: Path,
    pairs: tuple[str, ...],
    rate_hz: float | None,
    start: str | None,
    station: str,
    channel_codes: str | None,
    as_json: bool,
) -> None:
    """Turn a capture of a serial line into miniSEED.

    CAPTURE is a file of the bytes as they came from the port, up to 1000 MB. Damage is skipped and counted, and what
    was lost stays a gap.
    """
    try:
        protocol = registry.protocol(protocol_name.lower())
        options = protocol.parse_options(pairs)
    except ProtocolError as error:
        raise InputError(str(error)) from None
    if rate_hz is not None and not 0.001 <= rate_hz <= 100_000:
        raise InputError(f"--rate {rate_hz:g} is not a sample rate; give 0.001 to 100000 samples a second")
    if out.exists() and out.samefile(capture_path):
        raise InputError(f"--out {out} is the capture itself; name another file")
    start_ns = parse_time(start) if start else 0
    station = station.upper() if "." in station else f"XX.{station.upper()}"
    given_ids = _given_ids(station, channel_codes)
    decoder = protocol.decoder(options)
    assumed_hz = rate_hz or protocol.usual_rate_hz
    capture = _Capture(capture_path)
    by_position: dict[int, _Channel] = {}

    def new_channel(position: int, frame: Frame) -> _Channel:
        code = _default_code(position, decoder.component(position), protocol.components, frame.rate_hz or assumed_hz)
        seed_id = given_ids[position] if position < len(given_ids) else f"{station}.{code}"
        if any(channel.seed_id == seed_id for channel in by_position.values()):
            raise InputError(f"two channels would both be {seed_id}; give each its own code with --channels")
        return _Channel(seed_id, ChannelPacker(seed_id, protocol.clip_counts(options)), start_ns, assumed_hz)

    for frame in capture.frames(decoder):
        for row, position in enumerate(frame.channels):
            if position not in by_position:
                by_position[position] = new_channel(position, frame)
            by_position[position].add(frame, row)

    skipped = decoder.statistics.skipped_bytes
    by_chance = skipped >= FEWEST_BYTES_TO_JUDGE and capture.size - skipped < protocol.chance_share * capture.size
    if not by_position or by_chance:
        raise InputError(f"{capture_path} holds no {protocol.name} frames: {capture.hint(protocol)}")
    channels = [by_position[position] for position in sorted(by_position)]
    write_atomically(out, b"".join(join_records(each.records + each.packer.finish()) for each in channels))

    summaries = [channel.summary() for channel in channels]
    totals = {"bytes": capture.size, **asdict(decoder.statistics)}
    del totals["resend_requests"]
    notes = list(_notes(channels, rate_hz, start))
    if as_json:
        print_json({"protocol": protocol.name, "out": str(out), **totals, "channels": summaries, "notes": notes})
        return
    print_table(list(summaries[0]), (list(summary.values()) for summary in summaries))
    click.echo(", ".join(f"{count} {name.replace('_', ' ')}" for name, count in totals.items()))
    for message in notes:
        note(message)
