"""Picks in time order, as arrays, with how likely each was to come by chance."""

from collections.abc import Sequence

import numpy as np

from stationd.location.geometry import Floats, Indices
from stationd.location.network import Network
from stationd.model.pick import Pick
from stationd.model.times import NS_PER_S, to_ns

RATE_WINDOW_S = 600
# Picks of one onset, from two sensors or two components, are this close.
TWIN_S = 0.5
# How likely a picker is to call a P "P" or "S", and likewise an S.
LOG_LABEL = np.log(((0.92, 0.08), (0.25, 0.75)))

# A station that has been silent for a whole window still picks noise now and then.
_UNSEEN_PICKS = 0.3
# One pick makes the next likelier, as a/(delay + b) a second. The a is by the labels of the first and the next.
_FOLLOWING = np.array(((0.08, 0.25), (0.08, 0.08)))
_FOLLOWING_DELAY_S = 2.0
_FOLLOWING_LIMIT_S = 120.0
_ACTIVITY_BLOCK_NS = RATE_WINDOW_S // 2 * NS_PER_S


class Stream:
    """`chance_rate` is in picks a second with that label at that site; it rises in the coda of each event found."""

    def __init__(self, network: Network, picks: Sequence[Pick], stations: Sequence[int]) -> None:
        self.network, self.picks = network, picks
        self.station = np.array(stations, dtype=np.intp)
        self.site = network.site[self.station]
        self.time_ns = np.array([pick.time_ns for pick in picks], dtype=np.int64)
        self.label = np.array([pick.phase == "S" for pick in picks], dtype=np.intp)
        self.timed = np.array([pick.timed for pick in picks], dtype=bool)
        self.error_s = np.array([network.reading_error_s(pick) / max(pick.weight, 0.1) ** 0.5 for pick in picks])
        self.clock_error_s = np.array([pick.clock_error_s for pick in picks], dtype=float)
        self.free = np.ones(len(picks), dtype=bool)
        self.repeat = np.zeros(len(picks), dtype=bool)
        self.steady_rate, self.chance_rate = np.zeros(len(picks)), np.zeros(len(picks))

        order = np.argsort(self.site, kind="stable")
        sites, starts = np.unique(self.site[order], return_index=True)
        self.at_site: dict[int, Indices] = dict(zip(sites.tolist(), np.split(order, starts[1:]), strict=True))
        for rows in self.at_site.values():
            self._measure_rates(rows)
        self.block = self.time_ns // _ACTIVITY_BLOCK_NS
        self._active: dict[int, Indices] = {}

    def between(self, reference_ns: int, from_s: float, to_s: float) -> slice:
        first, last = self.time_ns.searchsorted((reference_ns + to_ns(from_s), reference_ns + to_ns(to_s))).tolist()
        return slice(first, last)

    def seconds(self, rows: Indices | slice, reference_ns: int) -> Floats:
        return (self.time_ns[rows] - reference_ns) / NS_PER_S

    def active_sites(self, block: int) -> Indices:
        """The sites with a timed pick in or beside a block of time. Only their silence speaks against an event."""
        if block not in self._active:
            rows = slice(*self.block.searchsorted((block - 1, block + 2)))
            self._active[block] = np.unique(self.site[rows][self.timed[rows]])
        return self._active[block]

    def _measure_rates(self, rows: Indices) -> None:
        time_ns, label = self.time_ns[rows], self.label[rows]
        window_ns, twin_ns = to_ns(RATE_WINDOW_S), to_ns(TWIN_S)
        for phase in (0, 1):
            own, own_ns = rows[label == phase], time_ns[label == phase]
            self.repeat[own[1:]] = (own_ns[1:] - twin_ns < own_ns[:-1]) & (self.timed[own[1:]] == self.timed[own[:-1]])
            onsets_ns = own_ns[~self.repeat[own]]
            before = onsets_ns.searchsorted(own_ns - twin_ns) - onsets_ns.searchsorted(own_ns - window_ns)
            after = onsets_ns.searchsorted(own_ns + window_ns) - onsets_ns.searchsorted(own_ns + twin_ns)
            # The busier side, since live, and at either end of a file, the other is empty.
            self.steady_rate[own] = (np.maximum(before, after) + _UNSEEN_PICKS) / RATE_WINDOW_S

        earlier = time_ns.searchsorted(time_ns - twin_ns) - 1
        delay_s = time_ns / NS_PER_S - time_ns[earlier] / NS_PER_S
        following = _FOLLOWING[label[earlier], label] / (np.abs(delay_s) + _FOLLOWING_DELAY_S)
        self.chance_rate[rows] = self.steady_rate[rows] + following * ((earlier >= 0) & (delay_s < _FOLLOWING_LIMIT_S))
