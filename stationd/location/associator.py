"""From a heap of picks to the earthquakes among them."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stationd.location.candidate import Candidate, grow
from stationd.location.clocks import Pair, shifted_pairs
from stationd.location.coda import in_wake, raise_chance_rates
from stationd.location.locator import Locator
from stationd.location.readings import Readings
from stationd.location.search import settle
from stationd.location.seeds import Seeder
from stationd.location.stream import RATE_WINDOW_S, Stream
from stationd.location.travel_times import P, S
from stationd.model.event import Origin
from stationd.model.pick import Pick
from stationd.model.settings.location import AssociationSettings, LocationSettings
from stationd.model.station import DEFAULT_MODEL, StationList, VelocityModel
from stationd.model.times import EARLIEST_NS, LATEST_NS, to_ns

# However many events surround a candidate, they lower the bar for it by no more than this factor.
_MOST_COMPANY = 30
# A seed's coarse score may fall this far short of the evidence that it grows to.
_SEED_SHORTFALL = 8.0
_SLOWEST_KM_S = 3.0
_DEFAULT_ASSOCIATION, _DEFAULT_LOCATION = AssociationSettings(), LocationSettings()


@dataclass(frozen=True, slots=True)
class Association:
    """Origins in time order, and by pick id why each pick of the span joined none."""

    origins: tuple[Origin, ...]
    reasons: Mapping[str, str]


class Associator:
    def __init__(
        self,
        stations: StationList,
        model: VelocityModel = DEFAULT_MODEL,
        association: AssociationSettings = _DEFAULT_ASSOCIATION,
        location: LocationSettings = _DEFAULT_LOCATION,
    ) -> None:
        self.locator = Locator(stations, model, location)
        self._network, self._settings = self.locator.network, association
        self._seeder = Seeder(self._network, self.locator.fan_at, association.max_distance_km)
        self._log_bar = math.log(2 * RATE_WINDOW_S / association.false_event_share)
        event_s = association.max_distance_km / _SLOWEST_KM_S + association.max_clock_offset_s
        self._influence_ns = to_ns(2 * RATE_WINDOW_S + event_s)

    def affected_span(self, first_ns: int, last_ns: int) -> tuple[int, int]:
        """The origin times at which events may change when picks between these times arrive."""
        return first_ns - self._influence_ns, last_ns + self._influence_ns

    def needed_span(self, start_ns: int, end_ns: int) -> tuple[int, int]:
        """The times of the picks that decide the events of a span."""
        return start_ns - self._influence_ns, end_ns + self._influence_ns

    def associate(self, picks: Iterable[Pick], start_ns: int | None = None, end_ns: int | None = None) -> Association:
        """The events with origin times in the span. Neither the order of the picks nor duplicates matter."""
        span = range(EARLIEST_NS if start_ns is None else start_ns, LATEST_NS if end_ns is None else end_ns)
        usable, stations, reasons = self._sort_out(picks, span)
        if not usable:
            return Association((), reasons)
        stream = Stream(self._network, usable, stations)
        near_misses: dict[int, Candidate] = {}
        events = self._declare(stream, self._candidates(stream, near_misses), near_misses)

        pairs: dict[int, list[Pair]] = defaultdict(list)
        for pair in shifted_pairs(stream, events, self._settings.max_clock_offset_s):
            pairs[pair.event].append(pair)
            stream.free[[pair.p, pair.s]] = False
        origins = []
        # Latest first: a pick in the wake of two events goes to the later.
        for index, event in reversed(list(enumerate(events))):
            origins.append(self._origin(stream, event, pairs[index]))
        for row in np.flatnonzero(stream.free).tolist():
            if usable[row].time_ns in span:
                reasons[usable[row].pick_id] = self._reason(stream, row, near_misses.get(row))
        inside = sorted((origin for origin in origins if origin.time_ns in span), key=lambda origin: origin.time_ns)
        return Association(tuple(inside), reasons)

    def _sort_out(self, picks: Iterable[Pick], span: range) -> tuple[list[Pick], list[int], dict[str, str]]:
        """The usable picks, once each and in one fixed order, their stations, and why the others are no use."""
        by_key: dict[tuple[int, str, str, str, str], Pick] = {}
        for pick in picks:
            key = (pick.time_ns, pick.station, pick.phase, pick.location, pick.channel)
            other = by_key.setdefault(key, pick)
            if other is not pick and other != pick:
                by_key[key] = max(pick, other, key=lambda version: (bool(version.author), repr(version)))
        usable, stations, reasons = [], [], {}
        for key in sorted(by_key):
            pick = by_key[key]
            station = self._network.index(pick.station)
            if station is not None and pick.weight > 0:
                usable.append(pick)
                stations.append(station)
            elif pick.time_ns in span:
                unknown = station is None
                reasons[pick.pick_id] = "its station is not in the station list" if unknown else "its weight is zero"
        return usable, stations, reasons

    def _candidates(self, stream: Stream, near_misses: dict[int, Candidate]) -> list[Candidate]:
        """Grow the best seed, give it its picks, and go on with what is left."""
        least_evidence = self._log_bar - math.log(_MOST_COMPANY)
        least_score = least_evidence - _SEED_SHORTFALL
        queue = [(-seed.score, seed.anchor, 0, seed) for seed in self._seeder.seeds(stream, least_score)]
        heapq.heapify(queue)
        found: list[Candidate] = []
        # For each pick, how many candidates had been found when one last changed its standing.
        changed = np.zeros(len(stream.picks), dtype=np.intp)
        while queue:
            _, anchor, scored_at, seed = heapq.heappop(queue)
            if not stream.free[anchor]:
                continue
            if max(changed[anchor], changed[seed.votes.pick].max(initial=0)) > scored_at:
                seed = self._seeder.rescored(stream, seed)
                if seed.score > least_score:
                    heapq.heappush(queue, (-seed.score, anchor, len(found), seed))
                continue
            fan = self.locator.fan_at(int(stream.site[anchor]))
            start, covariance = fan.hypocentre(seed.trial, 0.0), fan.covariance(seed.trial)
            candidate = grow(stream, anchor, start, covariance, self._settings.max_distance_km)
            if candidate is None:
                continue
            if candidate.site_count < self._settings.min_stations or candidate.log_evidence < least_evidence:
                _note_miss(near_misses, candidate)
                continue
            found.append(candidate)
            stream.free[candidate.picks] = False
            changed[candidate.picks] = changed[raise_chance_rates(stream, candidate)] = len(found)
        return found

    def _declare(
        self, stream: Stream, candidates: list[Candidate], near_misses: dict[int, Candidate]
    ) -> list[Candidate]:
        """Keep those that chance would rarely match, by the e-value form of Benjamini and Hochberg's rule.

        A lone candidate must clear the whole bar. Among k good ones a k-th of it will do, for the same share of
        false events.
        """
        candidates.sort(key=lambda candidate: (candidate.reference_ns, int(candidate.picks[0])))
        time_ns = np.array([candidate.reference_ns for candidate in candidates], dtype=np.int64)
        evidence = np.array([candidate.log_evidence for candidate in candidates])
        events = []
        for candidate in candidates:
            window_ns = candidate.reference_ns + np.array((-1, 1)) * to_ns(RATE_WINDOW_S)
            company = -np.sort(-evidence[slice(*time_ns.searchsorted(window_ns))])
            passing = company[company >= self._log_bar - np.log(np.arange(1, len(company) + 1))]
            if len(passing) and candidate.log_evidence >= passing[-1]:
                events.append(candidate)
            else:
                stream.free[candidate.picks] = True
                _note_miss(near_misses, candidate)
        return events

    def _origin(self, stream: Stream, event: Candidate, pairs: Sequence[Pair]) -> Origin:
        """Locate an event for good, and let it absorb the picks in its wake."""
        shifted = np.array([row for pair in pairs for row in (pair.p, pair.s)], dtype=np.intp)
        on_time = ~np.isin(stream.site[event.picks], stream.site[shifted]) if pairs else slice(None)
        rows = np.concatenate((event.picks[on_time], shifted))
        branches = np.concatenate((event.branches[on_time], np.tile((P, S), len(pairs))))
        order = rows.argsort()
        rows, branches = rows[order], branches[order]
        picks = [stream.picks[row] for row in rows.tolist()]
        readings = Readings.of(self._network, picks, stream.station[rows], branches, event.reference_ns)
        if pairs:
            readings = readings.without_clocks(np.isin(rows, shifted))
        origin = self.locator.origin(settle(readings, event.source))

        wake = in_wake(stream, event)[0]
        absorbed = wake[np.isin(stream.site[wake], stream.site[rows])]
        stream.free[absorbed] = False
        displaced = set(event.picks.tolist()) - set(rows.tolist())
        return replace(origin, absorbed=tuple(stream.picks[row] for row in sorted({*absorbed.tolist(), *displaced})))

    def _reason(self, stream: Stream, row: int, miss: Candidate | None) -> str:
        if not stream.timed[row]:
            return "its clock is not trusted, and it is not part of an S-P that fits an event near its nominal time"
        if miss is None:
            return "too few other stations picked at times that would fit one source with it"
        if miss.site_count < self._settings.min_stations:
            return f"it fits a source with {miss.site_count} stations, and an event needs {self._settings.min_stations}"
        return (
            f"it fits a source with {len(miss.picks)} picks at {miss.site_count} stations, "
            "but at the current pick rates chance does as well too often"
        )


def _note_miss(near_misses: dict[int, Candidate], candidate: Candidate) -> None:
    for row in candidate.picks.tolist():
        if row not in near_misses or near_misses[row].log_evidence < candidate.log_evidence:
            near_misses[row] = candidate
