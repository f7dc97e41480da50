"""What `associate` and `locate` share: picks, stations and a model in, a catalogue out."""

import gc
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import click

from stationd.cli.event_text import print_event, print_summaries
from stationd.cli.output import json_option, note, print_json
from stationd.formats.output_folder import write_output
from stationd.formats.picks import PickFile, known_picks, read_picks
from stationd.formats.settings_file import load_settings
from stationd.formats.stations import read_stations
from stationd.formats.velocity_model import read_model
from stationd.hub.tables.events import summarise
from stationd.magnitude.sizing import size_event
from stationd.model.event import Catalogue, Event, Origin
from stationd.model.pick import Pick
from stationd.model.settings.processing import ProcessingSettings
from stationd.model.station import DEFAULT_MODEL, StationList, VelocityModel
from stationd.model.times import format_time

_PATH = click.Path(path_type=Path)
_EVENTS_SHOWN = 40
_PARAMETERS = (
    click.argument("picks", type=_PATH),
    click.option("--stations", type=_PATH, required=True, help="Station list: a table, StationXML or STATION0.HYP."),
    click.option("--model", type=_PATH, help="Velocity model. Without one, the IASP91 crust is used."),
    click.option("--out", type=_PATH, required=True, help="Folder for the catalogue."),
    click.option("--settings", type=_PATH, help="A TOML file with [association], [location] or [magnitude] tables."),
    json_option,
)


def pick_file_parameters(function: Callable[..., None]) -> Callable[..., None]:
    for parameter in reversed(_PARAMETERS):
        function = parameter(function)
    return function


@dataclass(frozen=True)
class Inputs:
    picks: PickFile
    stations: StationList
    model: VelocityModel
    settings: ProcessingSettings
    notes: list[str]

    def event(self, event_id: str, origin: Origin) -> Event:
        """With the magnitudes that the picks' own amplitudes and durations give."""
        return Event(event_id, origin, size_event(origin, (), self.stations, self.settings.magnitude))


@contextmanager
def reading(picks: Path, stations: Path, model: Path | None, settings: Path | None) -> Iterator[Inputs]:
    # Every record made here lives to the end, and the collector would spend a fifth of the run finding that out.
    gc.disable()
    try:
        notes: list[str] = []
        processing = load_settings(settings, ProcessingSettings) if settings else ProcessingSettings()
        station_list = read_stations(stations, notes)
        velocity_model = read_model(model, notes) if model else DEFAULT_MODEL
        pick_file = known_picks(read_picks(picks), station_list)
        yield Inputs(pick_file, station_list, velocity_model, processing, [*notes, *pick_file.notes])
    finally:
        gc.enable()


def report(
    inputs: Inputs,
    events: Iterable[Event],
    reasons: Mapping[str, str],
    out: Path,
    as_json: bool,
    more_json: Mapping[str, Any] | None = None,
) -> None:
    """Write the catalogue, with every pick in it, and say what was found. `reasons` covers the picks left over."""
    in_order = tuple(sorted(events, key=lambda event: event.origin.time_ns))
    left_over: list[Pick] = [pick for pick in inputs.picks.picks if pick.pick_id in reasons]
    unknown = {pick.pick_id: "its station is not in the station list" for pick in inputs.picks.unknown}
    write_output(out, Catalogue(in_order, (*left_over, *inputs.picks.unknown), {**reasons, **unknown}))

    notes = [*inputs.notes, *_clock_notes(in_order)]
    for text in notes:
        note(f"note: {text}")
    unassociated = len(reasons) + len(unknown)
    if as_json:
        described = [_as_json(event) for event in in_order]
        print_json({"events": described, "unassociated_picks": unassociated, "notes": notes, **(more_json or {})})
        return
    if len(in_order) == 1:
        print_event(in_order[0])
    elif in_order:
        print_summaries(summarise(event, 0) for event in in_order[:_EVENTS_SHOWN])
    shown = f", the first {_EVENTS_SHOWN} shown above" if len(in_order) > _EVENTS_SHOWN else ""
    click.echo(f"Events in {out}/: {len(in_order)}{shown}. Picks in none: {unassociated}; picks.csv says why.")


def _as_json(event: Event) -> dict[str, Any]:
    origin = event.origin
    return {
        "time": format_time(origin.time_ns),
        **asdict(summarise(event, 0)),
        "depth_fixed": origin.depth_fixed,
        "time_fixed": origin.time_fixed,
        "depth_error_km": origin.depth_error_km,
        "ellipse": asdict(origin.ellipse) if origin.ellipse else None,
        "clock_offsets": [asdict(offset) for offset in origin.clock_offsets],
    }


def _clock_notes(events: Iterable[Event]) -> Iterator[str]:
    offsets_s: dict[str, list[float]] = {}
    for event in events:
        for offset in event.origin.clock_offsets:
            if offset.claimed_lock:
                offsets_s.setdefault(offset.station, []).append(offset.offset_s)
    for station, found_s in sorted(offsets_s.items()):
        typical_s = sorted(found_s)[len(found_s) // 2]
        where = "1 event" if len(found_s) == 1 else f"{len(found_s)} events"
        yield f"the clock of {station} seems off by {typical_s:+.2f} s in {where}, where its S-P was used instead"
