"""The order of work in association: best seed first, each candidate taking its picks from those that follow."""

import heapq
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from stationd.location.candidate import SPARSE_SITES, Candidate, grow
from stationd.location.clocks import fitting_pairs
from stationd.location.coda import raise_chance_rates
from stationd.location.geometry import Floats, Hypocentre
from stationd.location.locator import Locator
from stationd.location.search import best_of_fans
from stationd.location.seeds import Seed, Seeder
from stationd.location.stream import RATE_WINDOW_S, Stream
from stationd.location.travel_times import P, S
from stationd.model.settings.location import AssociationSettings
from stationd.model.times import to_ns

# Evidence bounds how often chance does as well. In simulated noise, chance reaches about this share of the bound.
_SHARE_OF_BOUND = 0.015
# The other events taken to be in a candidate's window when none are seen, and the most that are counted.
_LEAST_COMPANY = 0.04
_MOST_COMPANY = 12
# A seed's coarse score may fall this far short of the log evidence that it grows to.
_SEED_SHORTFALL = 3.0
_STARTS_TIMES_SITES = 80
_MOST_STARTS = 6
_MOSTLY = 0.6
_MOST_SUSPECTS = 3
_MOST_RIVALS = 4
_LOOSE_SCALE = 1.0
_VERY_LOOSE_SCALE = 1.8
# Variances east, north and down, and in time, with which a fit is let loose again.
_SHAKE = np.diag((4.0, 4.0, 25.0, 0.25))
_VP_VS = 1.75
_LONGEST_S_MINUS_P_NS = to_ns(120)


def log_bar(settings: AssociationSettings, company: ArrayLike = 0) -> Floats:
    """The log evidence that an event needs with this many others in its window."""
    bar_s = _SHARE_OF_BOUND * 2 * RATE_WINDOW_S / settings.false_event_share
    log_bars: Floats = np.log(bar_s / np.clip(company, _LEAST_COMPANY, _MOST_COMPANY))
    return log_bars


class Finder:
    """One pass over one stream. `near_misses` gives, by pick, the best candidate with it that was turned down."""

    def __init__(self, stream: Stream, locator: Locator, seeder: Seeder, settings: AssociationSettings) -> None:
        self._stream, self._locator, self._seeder, self._settings = stream, locator, seeder, settings
        self._seeds: dict[int, Seed] = {}
        self.near_misses: dict[int, Candidate] = {}

    def events(self) -> list[Candidate]:
        """In time order. Their picks are no longer free."""
        candidates = sorted(self._candidates(), key=lambda candidate: candidate.anchor)
        return self._significant(self._rejoined(candidates))

    def _candidates(self) -> list[Candidate]:
        stream = self._stream
        least_evidence = float(log_bar(self._settings, _MOST_COMPANY))
        least_score = least_evidence - _SEED_SHORTFALL
        self._seeds = {seed.anchor: seed for seed in self._seeder.seeds(stream, least_score)}
        queue = [(-seed.score, seed.anchor, 0, seed) for seed in self._seeds.values()]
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
            if (candidate := self._grown(seed)) is None:
                continue
            if candidate.site_count < self._settings.min_stations or candidate.log_evidence < least_evidence:
                self._turn_down(candidate)
                continue
            candidate = self._without_wrong_clock(self._improved(candidate))
            # Codas are common wherever events are, so company is no help to a candidate that is made of one.
            if stream.in_wake[candidate.picks].mean() > _MOSTLY and candidate.log_evidence < log_bar(self._settings):
                self._turn_down(candidate)
                continue
            found.append(candidate)
            stream.free[candidate.picks] = False
            changed[candidate.picks] = changed[raise_chance_rates(stream, candidate)] = len(found)
        return found

    def _grown(self, seed: Seed) -> Candidate | None:
        """Few stations can be read in several ways, so the fewer there are, the more starts are tried."""
        stream = self._stream
        fan = self._locator.fan_at(int(stream.site[seed.anchor]))
        site_count = len(stream.active_sites(int(stream.block[seed.anchor])))
        trials = self._seeder.trials(stream, seed, min(_STARTS_TIMES_SITES // site_count, _MOST_STARTS))
        starts = ((fan.hypocentre(trial, 0.0), fan.covariance(trial)) for trial in trials)
        return _best(self._grow(seed.anchor, *start) for start in starts)

    def _grow(self, anchor: int, start: Hypocentre, covariance: Floats, without: int = -1) -> Candidate | None:
        return grow(self._stream, anchor, start, covariance, self._settings.max_distance_km, without)

    def _regrown(self, candidate: Candidate, without: int = -1) -> Candidate | None:
        """From the usual depth again: a fit that has taken wrong picks tends to hide them by going deep."""
        start = candidate.source._replace(depth_km=self._stream.network.settings.default_depth_km)
        return self._grow(candidate.anchor, start, candidate.covariance + _SHAKE, without)

    def _from_first_picks(self, candidate: Candidate) -> Candidate | None:
        """From where each site's first pick puts the event, since later ones are more easily mistaken."""
        rows = np.array(list(self._earliest_by_site(candidate).values()))
        if len(rows) < 4:
            return None
        readings = self._stream.readings(rows, np.full(len(rows), P), candidate.reference_ns)
        first = best_of_fans(readings, self._locator.fan_at, most_fans=1).fit
        return self._grow(candidate.anchor, first.source, first.covariance())

    def _improved(self, candidate: Candidate) -> Candidate:
        """A loose fit may have caught coda picks, so the other first picks get their say before it takes them."""
        stream = self._stream
        if candidate.scale <= (_LOOSE_SCALE if len(candidate.sites) <= SPARSE_SITES else _VERY_LOOSE_SCALE):
            return candidate
        first = stream.between(candidate.reference_ns, candidate.source.time_s, 0.0).start
        anchors = [row for row in range(first, candidate.picks.max()) if row in self._seeds and row != candidate.anchor]
        earliest = [row for row in anchors if stream.free[row]][:_MOST_RIVALS]
        rivals = [self._grown(self._seeder.rescored(stream, self._seeds[row])) for row in earliest]
        same_event = [rival for rival in rivals if rival and np.isin(rival.picks, candidate.picks).mean() > 0.25]
        best = _best((candidate, self._regrown(candidate), self._from_first_picks(candidate), *same_event))
        return best if best and best.site_count >= self._settings.min_stations else candidate

    def _without_wrong_clock(self, candidate: Candidate) -> Candidate:
        """The candidate as the other sites see it, if one site's picks are likelier shifted than on time."""
        stream, settings = self._stream, self._settings
        best, best_evidence = candidate, candidate.log_evidence
        for site in candidate.suspects[:_MOST_SUSPECTS]:
            other = self._regrown(candidate, without=site)
            if other is None or other.site_count < settings.min_stations:
                continue
            doubted = np.arange(len(stream.network.stations)) == site
            for pair in fitting_pairs(stream, other, doubted, settings.max_clock_offset_s):
                if not pair.untimed and other.log_evidence + pair.log_odds > best_evidence:
                    best, best_evidence = other, other.log_evidence + pair.log_odds
        return best

    def _rejoined(self, candidates: list[Candidate]) -> list[Candidate]:
        """Far outside a network, the P waves and the S waves can each pass for an earthquake."""
        kept: list[Candidate] = []
        for candidate in candidates:
            if kept and (whole := self._as_one(kept[-1], candidate)):
                kept[-1] = whole
            else:
                kept.append(candidate)
        return kept

    def _as_one(self, first: Candidate, second: Candidate) -> Candidate | None:
        stream = self._stream
        if second.reference_ns - first.reference_ns > _LONGEST_S_MINUS_P_NS:
            return None
        p, s = self._earliest_by_site(first), self._earliest_by_site(second)
        shared = [site for site in s if site in p and p[site] < s[site]]
        has_own_s = len(first.picks) > 1.5 * len(p)
        if has_own_s or len(shared) < max(3, len(s) / 2):
            return None
        p_s, s_s = (stream.seconds(np.array([rows[site] for site in shared]), first.reference_ns) for rows in (p, s))
        if not _moves_like_s(p_s, s_s):
            return None
        rows = np.array([*p.values(), *(s[site] for site in shared)])
        branches = np.repeat((P, S), (len(p), len(shared)))
        joint = best_of_fans(stream.readings(rows, branches, first.reference_ns), self._locator.fan_at, most_fans=2).fit

        both = np.concatenate((first.picks, second.picks))
        stream.free[both] = True
        whole = self._grow(first.anchor, joint.source, joint.covariance())
        # Two events must clear the bar twice.
        if whole is None or whole.log_evidence < first.log_evidence + max(
            second.log_evidence - float(log_bar(self._settings)), 0.0
        ):
            stream.free[both] = False
            return None
        stream.free[whole.picks] = False
        return whole

    def _earliest_by_site(self, candidate: Candidate) -> dict[int, int]:
        rows = np.sort(candidate.picks)[::-1]
        return dict(zip(self._stream.site[rows].tolist(), rows.tolist(), strict=True))

    def _significant(self, candidates: list[Candidate]) -> list[Candidate]:
        """Those that chance would rarely match, by a step-up rule like Benjamini and Hochberg's.

        The commoner real events are, the less evidence one needs, for the same share of false events.
        """
        time_ns = np.array([candidate.reference_ns for candidate in candidates], dtype=np.int64)
        evidence = np.array([candidate.log_evidence for candidate in candidates])
        events = []
        for candidate in candidates:
            window_ns = candidate.reference_ns + np.array((-1, 1)) * to_ns(RATE_WINDOW_S)
            company = -np.sort(-evidence[slice(*time_ns.searchsorted(window_ns))])
            passing = company[company >= log_bar(self._settings, np.arange(len(company)))]
            if len(passing) and candidate.log_evidence >= passing[-1]:
                events.append(candidate)
            else:
                self._stream.free[candidate.picks] = True
                self._turn_down(candidate)
        return events

    def _turn_down(self, candidate: Candidate) -> None:
        for row in candidate.picks.tolist():
            if row not in self.near_misses or self.near_misses[row].log_evidence < candidate.log_evidence:
                self.near_misses[row] = candidate


def _best(candidates: Iterable[Candidate | None]) -> Candidate | None:
    best = None
    for candidate in candidates:
        if candidate and (best is None or candidate.beats(best)):
            best = candidate
    return best


def _moves_like_s(p_s: Floats, later_s: Floats) -> bool:
    """Whether the later times cross the network as S would, and not as another P (Wadati's relation)."""
    as_s, as_p = (np.median(np.abs(lag_s - np.median(lag_s))) for lag_s in (later_s - _VP_VS * p_s, later_s - p_s))
    return bool(as_s < 0.5 * as_p + 0.1)
