"""Matching freshly found origins to the events already in the catalogue, so that ids stay put."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from stationd.model.event import Event, EventStatus, Origin

# An analyst has had the last word on these.
DECIDED: tuple[EventStatus, ...] = ("reviewed", "confirmed", "rejected")
_FEWEST_SHARED_PICKS = 2


@dataclass(frozen=True, slots=True)
class Matching:
    """`pairs` has each origin with the event it continues, or None if it is new.

    `orphans` has each automatic event that no origin continues, with the origin that took its picks, if one did.
    """

    pairs: list[tuple[Origin, Event | None]]
    orphans: list[tuple[Event, Origin | None]]


def match(origins: Sequence[Origin], events: Sequence[Event]) -> Matching:
    """Origins that repeat an event an analyst has decided on are left out."""
    shared = _shared_picks(origins, events)
    repeats = {
        origin
        for (origin, event), count in shared.items()
        if events[event].status in DECIDED and 2 * count >= min(origins[origin].phase_count, _size(events[event]))
    }
    continued: dict[int, int] = {}

    def preference(pair: tuple[int, int]) -> tuple[bool, int, str, int]:
        event = events[pair[1]]
        return event.status != "automatic", -shared[pair], event.event_id, pair[0]

    for origin, event in sorted(shared, key=preference):
        free = origin not in repeats and origin not in continued and event not in continued.values()
        if free and events[event].status not in DECIDED and shared[origin, event] >= _FEWEST_SHARED_PICKS:
            continued[origin] = event

    pairs = [
        (origin, events[continued[index]] if index in continued else None)
        for index, origin in enumerate(origins)
        if index not in repeats
    ]
    orphans: list[tuple[Event, Origin | None]] = []
    for index, orphan in enumerate(events):
        if orphan.status == "automatic" and index not in continued.values():
            count, heir = max(((shared[origin, index], origin) for origin in continued), default=(0, 0))
            orphans.append((orphan, origins[heir] if count >= _FEWEST_SHARED_PICKS else None))
    return Matching(pairs, orphans)


def _size(event: Event) -> int:
    return len(event.origin.arrivals)


def _shared_picks(origins: Sequence[Origin], events: Sequence[Event]) -> Counter[tuple[int, int]]:
    """How many of each event's phases each origin holds. An analyst's event claims the picks it dropped too."""
    holder = {pick.pick_id: index for index, origin in enumerate(origins) for pick in origin.picks}
    shared: Counter[tuple[int, int]] = Counter()
    for index, event in enumerate(events):
        picks = event.origin.picks if event.status in DECIDED else [each.pick for each in event.origin.arrivals]
        shared.update((holder[pick.pick_id], index) for pick in picks if pick.pick_id in holder)
    return shared
