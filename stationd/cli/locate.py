"""`stationd locate`."""

from collections.abc import Sequence
from pathlib import Path

import click

from stationd.cli.pick_files import pick_file_parameters, reading, report
from stationd.formats.picks import PickFile
from stationd.location.event_ids import unused_id
from stationd.location.locator import Locator
from stationd.model.errors import InputError
from stationd.model.pick import Pick
from stationd.model.times import to_ns

# One earthquake has about one onset for each station and phase, and has crossed any network in this time.
_MOST_ONSETS = 1.6
_LONGEST_EVENT_NS = to_ns(900)


@click.command("locate")
@pick_file_parameters
def command(picks: Path, stations: Path, model: Path | None, out: Path, settings: Path | None, as_json: bool) -> None:
    """Locate the events in PICKS, a table with the columns event_id, station, phase and time, or a bulletin.

    Without event_id the whole file is one event. An event that cannot be located is reported, and the rest go on.
    """
    with reading(picks, stations, model, settings) as inputs:
        locator = Locator(inputs.stations, inputs.model, inputs.settings.location)
        groups, reasons = _grouped(picks, inputs.picks)
        events, failures = [], {}
        for event_id, group in groups.items():
            try:
                origin = locator.locate(group)
            except InputError as error:
                failures[event_id] = str(error)
                reasons |= {pick.pick_id: f"event {event_id} was not located: {error}" for pick in group}
            else:
                events.append(inputs.event(event_id or unused_id(origin.time_ns, lambda _: False), origin))
        if failures and not events:
            raise InputError(f"{picks}: no event could be located: {next(iter(failures.values()))}")
        inputs.notes.extend(f"event {event_id} was not located: {cause}" for event_id, cause in failures.items())
        report(inputs, events, reasons, out, as_json, {"not_located": failures})


def _grouped(path: Path, pick_file: PickFile) -> tuple[dict[str, list[Pick]], dict[str, str]]:
    """The picks by event, and the reason for each that is in none."""
    groups: dict[str, list[Pick]] = {}
    for event_id, pick in zip(pick_file.event_ids, pick_file.picks, strict=True):
        groups.setdefault(event_id, []).append(pick)
    if list(groups) != [""]:
        return groups, {pick.pick_id: "it has no event_id" for pick in groups.pop("", ())}
    if not _could_be_one_event(groups[""]):
        raise InputError(
            f"{path} seems to hold several events and has no event_id; add that column, or use `stationd associate`"
        )
    return groups, {}


def _could_be_one_event(picks: Sequence[Pick]) -> bool:
    times_ns = sorted(pick.time_ns for pick in picks if pick.timed) or [0]
    # The quartiles, since a few clocks may be wrong by any amount.
    spread_ns = times_ns[3 * len(times_ns) // 4] - times_ns[len(times_ns) // 4]
    onsets = {(pick.station, pick.phase, pick.time_ns // to_ns(5)) for pick in picks}
    phases = {(pick.station, pick.phase) for pick in picks}
    return spread_ns < _LONGEST_EVENT_NS and len(onsets) < _MOST_ONSETS * len(phases)
