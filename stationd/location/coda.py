"""What an earthquake does to a picker after its first arrivals: repeats, later phases and bursts in the coda."""

import numpy as np

from stationd.location.candidate import Candidate
from stationd.location.geometry import Floats, Indices
from stationd.location.stream import Stream

# Picks a second after each arrival, at a site sure to have felt the event: a/(delay + b).
_EXTRA_PICKS = 0.25
_DELAY_S = 1.0
# An arrival may come this much before it is due: seconds, and a share of the travel time.
_EARLY_S = 0.7
_EARLY_SHARE = 0.04
_CODA_S = 20.0


def coda_end_s(origin_s: float, last_arrival_s: Floats) -> Floats:
    """A coda is strong until about twice the travel time of S."""
    return last_arrival_s + (last_arrival_s - origin_s) + _CODA_S


def in_wake(stream: Stream, event: Candidate) -> tuple[Indices, Indices, Floats]:
    """The free picks between the event's P and the end of its coda: their rows, site columns and times."""
    origin_s = event.source.time_s
    end_s = coda_end_s(origin_s, event.arrival_s[-1])
    window = stream.between(event.reference_ns, origin_s - _EARLY_S, float(end_s.max()))
    rows = window.start + np.flatnonzero(stream.free[window] & stream.timed[window])
    column = np.minimum(event.sites.searchsorted(stream.site[rows]), len(event.sites) - 1)
    time_s, p_s = stream.seconds(rows, event.reference_ns), event.arrival_s[0, column]
    inside = (event.sites[column] == stream.site[rows]) & (time_s < end_s[column])
    inside &= time_s > p_s - _EARLY_S - _EARLY_SHARE * (p_s - origin_s)
    return rows[inside], column[inside], time_s[inside]


def raise_chance_rates(stream: Stream, event: Candidate) -> Indices:
    """Make picks in the event's wake count for less, so that they found no second event. Returns their rows."""
    rows, column, time_s = in_wake(stream, event)
    felt = 1 / (1 + np.exp(-event.log_odds.max(axis=0)))
    felt[event.sites.searchsorted(stream.site[event.picks])] = 1.0
    arrival_s = event.arrival_s[:, column]
    delay_s = time_s - arrival_s
    blur_s = _EARLY_SHARE * (arrival_s - event.source.time_s)
    after_each = (delay_s > -_EARLY_S - blur_s) / (np.abs(delay_s) + _DELAY_S + blur_s)
    coda_rate = _EXTRA_PICKS * felt[column] * after_each.max(axis=0)
    stream.chance_rate[rows] = np.maximum(stream.chance_rate[rows], coda_rate)
    return rows
