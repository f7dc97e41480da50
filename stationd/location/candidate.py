"""Growing a seed into a candidate event, and weighing it against chance.

The evidence is a Bayes factor: how much likelier the picks and the silences are with an earthquake than without,
averaged over where it could be and integrated over when. That leaves it in seconds, and gives it a plain meaning:
chance alone yields a candidate with an evidence of T seconds at most once in T seconds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stationd.location.detectability import Detectability
from stationd.location.geiger import Stepper
from stationd.location.geometry import Floats, Hypocentre, Indices
from stationd.location.network import Paths, Prediction
from stationd.location.prior import Prior, log_network_density, prior_at
from stationd.location.residuals import LEAST_LATER_S, TAIL, log_density, suspect_clocks
from stationd.location.stream import LOG_LABEL, Stream
from stationd.location.travel_times import BRANCHES, S

# Among more sites than this, no single one can drag an event far.
SPARSE_SITES = 30

_MAX_ROUNDS = 12
_FIRST_SCALE = 1.5
_SCALE_RANGE = (0.7, 3.0)
_PRIOR_FREEDOM = 4
# Residuals may be this many times their expected size, with these probabilities.
_SCALES = np.array((0.4, 0.7, 1.0, 1.6, 2.6))
_LOG_SCALE_PRIOR = np.log((0.2, 0.25, 0.25, 0.2, 0.1))
_LOG_LATER_BRANCH = math.log(0.5)
# Nearer than this no crustal wave trails the first arrival, whatever the crust.
_CROSSOVER_KM = 110.0

_detectability = lru_cache(64)(Detectability)


@dataclass(frozen=True, slots=True)
class Candidate:
    """Times count from `reference_ns`, the time of the anchor: the pick that it grew from.

    `gains` says in logs how much likelier the event makes each of its picks. `arrival_s` and `log_odds`, that of a
    pick by phase, have a column for each of `sites`. `suspects` are sites whose clocks may be wrong.
    """

    anchor: int
    reference_ns: int
    source: Hypocentre
    covariance: Floats
    scale: float
    picks: Indices
    branches: Indices
    gains: Floats
    suspects: Sequence[int]
    site_count: int
    log_evidence: float
    log_peak: float
    sites: Indices
    arrival_s: Floats
    log_odds: Floats

    def beats(self, other: "Candidate") -> bool:
        """Of two readings of the same picks, the likelier place wins, not the one that is less well confined."""
        if np.array_equal(self.picks, other.picks):
            return self.log_peak > other.log_peak
        return self.log_evidence > other.log_evidence


class _Surroundings:
    """The free picks that a seed could draw on, and the paths to every site that might have picked."""

    def __init__(self, stream: Stream, anchor: int, source: Hypocentre, max_distance_km: float, without: int) -> None:
        network = stream.network
        self.stream, self.reference_ns = stream, int(stream.time_ns[anchor])
        active = stream.active_sites(int(stream.block[anchor]))
        distance_km = source.bearings(network.positions_km[active])[0]
        within = (distance_km <= max_distance_km) | (active == stream.site[anchor])
        self.active_count, self.sites = len(active), active[within]
        self.branch_count = len(BRANCHES) if distance_km[within].max() > _CROSSOVER_KM else 2
        branches = np.arange(self.branch_count)
        self.paths = Paths(network, np.tile(self.sites, self.branch_count), np.repeat(branches, len(self.sites)))
        self.prediction = self.paths.predict(source)

        longest_s = float(self.prediction.travel_s.max())
        window = stream.between(self.reference_ns, source.time_s - 2, source.time_s + 1.3 * longest_s + 5)
        column = np.full(len(network.stations), -1)
        column[self.sites] = np.arange(len(self.sites))
        usable = stream.free[window] & stream.timed[window] & (column[stream.site[window]] >= 0)
        self.picks = window.start + np.flatnonzero(usable & (stream.site[window] != without))
        self.column = column[stream.site[self.picks]]
        # From here on, arrays are by branch and pick.
        self.path = self.column + branches[:, None] * len(self.sites)
        self.phase = branches[:, None] % 2
        self.time_s = stream.seconds(self.picks, self.reference_ns)
        self.error_s = stream.error_s[self.picks]
        self.clock_s2 = stream.clock_error_s[self.picks] ** 2
        log_label = LOG_LABEL[self.phase, stream.label[self.picks]]
        log_label[2:] += _LOG_LATER_BRANCH
        chance_rate = stream.chance_rate[self.picks]
        self.log_surprise = log_label - np.log(np.maximum(chance_rate, stream.burst_rate[self.picks]))
        self.log_claim = log_label - np.log(np.where(self.phase == S, stream.junk_rate(self.picks), chance_rate))

    def assign(self, gain: Floats) -> tuple[Indices, Indices]:
        """Give each pick its best branch and each site's phase its best pick, where that beats chance."""
        branch, best = gain.argmax(axis=0), gain.max(axis=0)
        order = np.flatnonzero(best > 0)
        order = order[best[order].argsort(kind="stable")]
        holder = np.full(2 * len(self.sites), -1)
        # Where an index repeats, the last assignment stands: the best.
        holder[2 * self.column[order] + branch[order] % 2] = order
        chosen = holder[holder >= 0]
        return chosen, branch[chosen]


def grow(
    stream: Stream, anchor: int, source: Hypocentre, covariance: Floats, max_distance_km: float, without: int = -1
) -> Candidate | None:
    """Take the picks that fit, move to fit them, and repeat. None if fewer than three are left.

    `without` is a site whose picks are left alone.
    """
    near = _Surroundings(stream, anchor, source, max_distance_km, without)
    site_count, network = len(near.sites), stream.network
    detectability = _detectability(site_count)
    log_odds, scale, stepper = detectability.first_guess, _FIRST_SCALE, Stepper()
    prediction, previous = near.prediction, b""
    rank = np.empty(site_count, dtype=np.intp)
    for round_number in range(_MAX_ROUNDS):
        rank[prediction.distance_km[:site_count].argsort(kind="stable")] = np.arange(site_count)
        travel_s = prediction.travel_s[near.path]
        residual_s = near.time_s - source.time_s - travel_s
        expected_s2 = network.variance_s2(near.error_s, prediction.unshared_s[near.path]) + near.clock_s2
        doubt_s2 = ((covariance @ prediction.slopes) * prediction.slopes).sum(axis=0)
        allowed_s2 = expected_s2 * scale**2 + doubt_s2[near.path]
        gain = near.log_claim + log_odds[near.phase, rank[near.column]] + log_density(residual_s, allowed_s2)
        if near.branch_count > 2:
            gain[2:][travel_s[2:] < travel_s[:2] + LEAST_LATER_S] = -np.inf
        chosen, branch = near.assign(gain)
        if len(chosen) < 3 or prediction.distance_km.min() > max_distance_km:
            return None

        taken = (branch, chosen)
        path, misfit_s, variance = near.path[taken], residual_s[taken], expected_s2[taken]
        slopes = prediction.slopes[:, path]
        nearest = int(path[prediction.distance_km[path].argmin()])
        prior = prior_at(source, near.paths, prediction, nearest)
        unchanged, previous = (key := chosen.tobytes() + branch.tobytes()) == previous, key
        if not unchanged or round_number < 2:
            log_pattern, log_odds = detectability.judge(branch % 2, rank[near.column[chosen]])
        small_step_km = 0.5 * math.sqrt(covariance[0, 0] + covariance[1, 1] + covariance[2, 2])
        if (unchanged and stepper.length_km < min(small_step_km, 3.0)) or round_number == _MAX_ROUNDS - 1:
            break

        weight = (TAIL + 1) / (TAIL + misfit_s**2 / allowed_s2[taken]) / (1 + np.exp(-gain[taken]))
        weighted = slopes * (weight / (variance * scale**2))
        normal, gradient = weighted @ slopes.T, weighted @ misfit_s
        source, covariance = stepper.step(source, normal, gradient, prior)
        left = max(float(weight @ (misfit_s**2 / variance) - gradient @ covariance @ gradient * scale**2), 0.0)
        scale = math.sqrt((left + _PRIOR_FREEDOM) / (max(len(chosen) - 4, 0) + _PRIOR_FREEDOM))
        scale = min(max(scale, _SCALE_RANGE[0]), _SCALE_RANGE[1])
        prediction = near.paths.predict(source)

    distances_km = prediction.distance_km[:site_count]
    log_place = log_network_density(network, int(near.paths.stations[nearest]), distances_km, source.depth_km)
    log_rest = log_place - math.log(near.active_count) + log_pattern + float(near.log_surprise[taken].sum())
    log_fit_here, log_fit = _log_fit(misfit_s, variance, slopes, prior)
    suspects: list[int] = []
    if site_count <= SPARSE_SITES:
        precision = (TAIL + 1) / (TAIL * variance + misfit_s**2 / scale**2)
        sites = near.sites[near.column[chosen]]
        suspects = suspect_clocks(slopes, misfit_s, precision, covariance / scale**2, sites)
    return Candidate(
        anchor=anchor,
        reference_ns=near.reference_ns,
        source=source,
        covariance=covariance,
        scale=scale,
        picks=near.picks[chosen],
        branches=branch,
        gains=gain[taken],
        suspects=suspects,
        site_count=len(set(near.column[chosen].tolist())),
        log_evidence=log_rest + log_fit,
        log_peak=log_rest + log_fit_here,
        sites=near.sites,
        arrival_s=_arrivals(source, prediction, site_count),
        log_odds=log_odds[:, rank],
    )


def _arrivals(source: Hypocentre, prediction: Prediction, site_count: int) -> Floats:
    """When P, S and the crustal S are due, by site."""
    by_branch = source.time_s + prediction.travel_s.reshape(-1, site_count)
    return by_branch[[0, S, -1]]


def _log_fit(residual_s: Floats, variance_s2: Floats, slopes: Floats, prior: Prior) -> tuple[float, float]:
    """The log density of these times at the best hypocentre, and integrated over all by Laplace's method."""
    squares = _SCALES[:, None] ** 2
    at_best = log_density(residual_s, variance_s2 * squares).sum(axis=1) + _LOG_SCALE_PRIOR
    information = (slopes / variance_s2) @ slopes.T * ((TAIL + 1) / (TAIL + 3))
    log_determinant = np.linalg.slogdet(information / squares[:, None] + np.diag(prior.precision))[1]
    log_volume = 2 * math.log(2 * math.pi) - log_determinant / 2
    return float(np.logaddexp.reduce(at_best)), float(np.logaddexp.reduce(at_best + log_volume))
