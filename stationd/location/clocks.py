"""Stations whose P and S belong to an event although their times do not: the clock is unknown, or wrong."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stationd.location.candidate import Candidate
from stationd.location.geometry import Indices
from stationd.location.network import Paths
from stationd.location.residuals import log_density, off_alike
from stationd.location.stream import LOG_LABEL, RATE_WINDOW_S, Stream
from stationd.location.travel_times import P, S
from stationd.model.times import to_ns

# The odds that a clock which claims lock is wrong, when none of the station's P picks nearby has been on time.
_WRONG_CLOCK_ODDS = 0.2
_LARGEST_S_MINUS_P_ERROR = 3.0


class Pair(NamedTuple):
    """A P and an S of one site, by row of the stream, and the log odds that they are the event's."""

    log_odds: float
    event: int
    p: int
    s: int


def shifted_pairs(stream: Stream, events: Sequence[Candidate], max_offset_s: float) -> list[Pair]:
    """At most one pair for each event and site, and each pick in at most one pair. Events are in time order."""
    event_ns = np.array([event.reference_ns for event in events], dtype=np.int64)
    on_time = np.zeros((len(events) + 1, len(stream.network.stations)), dtype=np.int32)
    for index, event in enumerate(events):
        on_time[index + 1, stream.site[event.picks[event.branches % 2 == P]]] = 1
    on_time = on_time.cumsum(axis=0, dtype=np.int32)

    found: list[Pair] = []
    for index, event in enumerate(events):
        window_ns = (event.reference_ns - to_ns(RATE_WINDOW_S), event.reference_ns + to_ns(RATE_WINDOW_S))
        first, last = event_ns.searchsorted(window_ns)
        found += _pairs(stream, event, index, on_time[last] - on_time[first], max_offset_s)

    chosen, taken_picks, taken_sites = [], set[int](), set[tuple[int, int]]()
    for pair in sorted(found, reverse=True):
        place = (pair.event, int(stream.site[pair.p]))
        if place not in taken_sites and taken_picks.isdisjoint((pair.p, pair.s)):
            chosen.append(pair)
            taken_sites.add(place)
            taken_picks.update((pair.p, pair.s))
    return chosen


def _pairs(stream: Stream, event: Candidate, index: int, on_time: Indices, max_offset_s: float) -> Iterator[Pair]:
    origin_s, network = event.source.time_s, stream.network
    window = stream.between(event.reference_ns, origin_s - max_offset_s, event.arrival_s.max() + max_offset_s + 5)
    rows = np.arange(window.start, window.stop)
    # A late P may have been taken for the event's S.
    mistaken = event.picks[(event.branches % 2 == S) & (stream.label[event.picks] == P)]
    rows = np.concatenate((rows[stream.free[window]], mistaken))
    has_p = np.zeros(len(on_time), dtype=bool)
    has_p[stream.site[event.picks[(event.branches % 2 == P) & (stream.label[event.picks] == P)]]] = True
    early_s = event.picks[(event.branches % 2 == P) & (stream.label[event.picks] == S)]
    rows = np.concatenate((rows, early_s))
    doubts = on_time.copy()
    doubts[stream.site[early_s]] -= 1
    # One P on time may be luck; more show that the clock is right.
    rows = rows[~has_p[stream.site[rows]] & ((doubts[stream.site[rows]] <= 1) | ~stream.timed[rows])]
    firsts = rows[stream.label[rows] == P]
    same = (stream.station[firsts, None] == stream.station[rows]) & (firsts[:, None] < rows)
    first_index, second_index = np.nonzero(same)
    if not len(first_index):
        return
    picks = np.array((firsts[first_index], rows[second_index]))
    p, s = picks

    paths = Paths(network, np.tile(stream.station[p], 2), np.repeat((P, S), len(p)))
    prediction = paths.predict(event.source)
    travel_s = prediction.travel_s.reshape(2, -1)
    residual_s = stream.seconds(picks, event.reference_ns) - origin_s - travel_s
    slopes = prediction.slopes[:, len(p) :] - prediction.slopes[:, : len(p)]
    deviation_s = np.sqrt(network.variance_s2(stream.error_s[picks], travel_s)) * max(event.scale, 1.0)
    variance_s2 = (deviation_s**2).sum(axis=0) + ((event.covariance @ slopes) * slopes).sum(axis=0)
    difference_s = residual_s[S] - residual_s[P]
    fitting = (np.abs(residual_s[P]) <= max_offset_s + 3 * deviation_s[P]) & (
        difference_s**2 < _LARGEST_S_MINUS_P_ERROR**2 * variance_s2
    )

    untimed = ~(stream.timed[p] & stream.timed[s])
    log_odds = log_density(difference_s, variance_s2) + LOG_LABEL[S, stream.label[s]] - np.log(stream.chance_rate[s])
    # Small offsets are commoner than large ones: the density falls as one over the offset.
    offset_density = 1 / (2 * math.log(2 + max_offset_s) * (1 + np.abs(residual_s[P])))
    log_odds += np.log(offset_density / stream.chance_rate[p])
    column = np.minimum(event.sites.searchsorted(stream.site[p]), len(event.sites) - 1)
    wrong_odds = math.log(_WRONG_CLOCK_ODDS) - 3.0 * doubts[stream.site[p]] + event.log_odds[:, column].sum(axis=0)
    wrong = off_alike(residual_s[P], residual_s[S], deviation_s[P], deviation_s[S])
    wrong &= (event.sites[column] == stream.site[p]) & (log_odds + wrong_odds > 0)
    # A record without a clock needs only a nominal time near enough and an S-P that fits.
    for pair in np.flatnonzero(fitting & (untimed | wrong)).tolist():
        yield Pair(float(log_odds[pair]), index, int(p[pair]), int(s[pair]))
