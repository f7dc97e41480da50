"""`stationd associate`."""

from pathlib import Path

import click

from stationd.cli.pick_files import pick_file_parameters, reading, report
from stationd.location.associator import Associator
from stationd.location.event_ids import unused_id
from stationd.model.event import Event


@click.command("associate")
@pick_file_parameters
def command(picks: Path, stations: Path, model: Path | None, out: Path, settings: Path | None, as_json: bool) -> None:
    """Find and locate the events in PICKS, a table with the columns station, phase and time.

    Any event_id in the file is ignored. Picks that join no event stay in picks.csv, each with the reason.
    """
    with reading(picks, stations, model, settings) as inputs:
        associator = Associator(inputs.stations, inputs.model, inputs.settings.association, inputs.settings.location)
        association = associator.associate(inputs.picks.picks)
        events: dict[str, Event] = {}
        for origin in association.origins:
            event_id = unused_id(origin.time_ns, events.__contains__)
            events[event_id] = inputs.event(event_id, origin)
        report(inputs, events.values(), association.reasons, out, as_json)
