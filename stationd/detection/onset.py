"""Finding the sample at which the power steps up, and describing the step."""

from dataclasses import dataclass

import numpy as np

from stationd.detection.bands import BACKGROUND_S, Bands, combined
from stationd.detection.filters import Floats

# Of the vertical and the horizontals, in timing each phase.
P_WEIGHTS, S_WEIGHTS = (1.0, 0.3), (0.2, 1.0)
_WINDOWS_S = (0.3, 0.6, 1.2, 2.4)
_CLEAR_RISE = np.log(30.0)


@dataclass(frozen=True, slots=True)
class Change:
    """The likeliest sample of a step, and the standard deviation that the likelihood gives it, in samples."""

    sample: int
    spread: float


@dataclass(frozen=True, slots=True)
class Rise:
    """Mean power before and after an onset by [group, band], and the log ratio in deviations of the noise."""

    before: Floats
    after: Floats
    deviations: Floats

    @property
    def score(self) -> float:
        return float(combined(self.deviations))

    @property
    def log_ratio(self) -> Floats:
        return np.log(self.after / self.before)

    @property
    def band_weights(self) -> Floats:
        """Each band's share of the evidence."""
        evidence = (np.maximum(self.deviations, 0) ** 2).sum(axis=0) + 1e-9
        return evidence / evidence.sum()

    @property
    def snr(self) -> float:
        """The ratio of rms amplitudes in the band where the onset is plainest."""
        return float(np.sqrt((self.after / self.before).flat[np.argmax(self.deviations)]))

    @property
    def steepness(self) -> float:
        """Log ratio of the new power on the vertical to that on a horizontal: above zero for P, below for S."""
        new = np.maximum(self.after - self.before, 0.3 * np.minimum(self.before, self.after))
        return float(np.log(new[0] / new[-1]) @ self.band_weights)

    @property
    def steepening(self) -> float:
        """How much more the vertical rose than the horizontals; unlike `steepness`, free of the channels' gains."""
        return float((self.log_ratio[0] - self.log_ratio[-1]) @ self.band_weights)


def step_likelihood(power: Floats, freedom: Floats, least_before: int, least_after: int) -> Floats:
    """Log likelihood of a step up at each position from `least_before` on, against none: Akaike's test in each band."""
    count = power.shape[-1]
    sums = np.cumsum(power, axis=-1)
    before_count = np.arange(least_before, count - least_after + 1)
    before_sums = sums[..., least_before - 1 : count - least_after]
    after_sums = np.cumsum(power[..., ::-1], axis=-1)[..., ::-1][..., least_before : count - least_after + 1]
    mean = sums[..., -1:] / count
    before = np.minimum(before_sums / (before_count * mean), 1.0)
    after = np.maximum(after_sums / ((count - before_count) * mean), 1.0)
    gains = -before_count * np.log(before) - (count - before_count) * np.log(after)
    return np.tensordot(freedom / 2, gains, 2)


def find_change(
    bands: Bands, first: int, stop: int, weights: tuple[float, float], least_before: int = 2
) -> Change | None:
    """The step up between two samples, or None if they are too close."""
    first = max(first, 0)
    least_after = max(2, bands.samples(0.03))
    if stop - first < least_before + least_after + 2:
        return None
    freedom = bands.freedom * np.array(weights)[:, None] if bands.has_horizontals else bands.freedom
    likelihood = step_likelihood(bands.power.between(first, stop), freedom, least_before, least_after)
    best = int(np.argmax(likelihood))
    # Tempered, since neighbouring bands overlap and no onset is a clean step.
    chance = np.exp((likelihood - likelihood[best]) / 3)
    spread = np.sqrt(chance @ (np.arange(len(chance)) - best) ** 2 / chance.sum())
    return Change(first + least_before + best, float(spread))


def rise_between(bands: Bands, first: int, onset: int, stop: int, now: int) -> Rise:
    first = max(first, 0)
    before = bands.power.between(first, onset).mean(axis=-1)
    after = bands.power.between(onset, stop).mean(axis=-1)
    return Rise(before, after, bands.deviations(np.log(after / before), onset - first, stop - onset, now))


def best_rise(bands: Bands, earliest: int, onset: int, stop: int, now: int) -> Rise:
    """The plainest rise over a few lengths of signal, against the background since `earliest` at most."""
    first = max(earliest, onset - bands.samples(BACKGROUND_S))
    stops = sorted({min(stop, onset + bands.samples(seconds)) for seconds in _WINDOWS_S})
    return max((rise_between(bands, first, onset, each, now) for each in stops), key=lambda rise: rise.score)
