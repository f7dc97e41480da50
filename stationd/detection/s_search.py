"""Looking for the S wave that belongs to a P."""

from dataclasses import dataclass

import numpy as np

from stationd.detection.bands import Bands
from stationd.detection.filters import Floats
from stationd.detection.onset import S_WEIGHTS, Change, Rise, find_change, rise_between, step_likelihood

_SOONEST_S = 0.2
_WAIT_S = 2.0
_WAIT_SHARE = 0.7
_S_SCORE = 3.0
_LONE_SCORE = 3.0


@dataclass(slots=True)
class Wavetrain:
    """What has been read since a first onset. `noise` is the power before it, by [group, band]."""

    onset: int
    noise: Floats
    s_onset: int | None = None
    s_peak: float = 0.0
    next_look: int = 0


def envelope(bands: Bands, train: Wavetrain, now: int) -> Floats:
    """The horizontals' power in each tick since the onset, in the bands that the wavetrain stands out in."""
    energy = bands.energy.between(train.onset // bands.tick + 1, now // bands.tick)[-1]
    noise = train.noise[-1]
    if not energy.size:
        return np.zeros(0)
    width = min(energy.shape[1], bands.ticks(bands.slowness))
    sums = np.cumsum(np.pad(energy, ((0, 0), (1, 0))), axis=1)
    highest = (sums[:, width:] - sums[:, :-width]).max(axis=1) / width
    chance = 1 + 4 * np.sqrt(2 / (bands.freedom[-1] * width * bands.tick))
    weights = np.maximum(1 - chance * noise / highest, 1e-3) ** 2
    return weights @ energy


def find_s(bands: Bands, train: Wavetrain, now: int, last_chance: bool) -> tuple[Change, Rise, float] | None:
    """The step up before the envelope's peak, once that peak has stood for a while."""
    power = envelope(bands, train, now)
    soonest = bands.ticks(_SOONEST_S * bands.slowness)
    if len(power) < soonest + 3:
        return None
    first_tick = train.onset // bands.tick + 1
    smooth = _smoothed(power, bands.ticks(0.15 * bands.slowness))
    lowest = np.minimum.accumulate(smooth)
    best = None
    for peak in _peaks(smooth, lowest, soonest):
        found = _onset_before(bands, train, first_tick + peak, now)
        if found and (best is None or found[1].score > best[1].score):
            best = (*found, peak)
    if best is None:
        return None
    change, rise, peak = best
    waited = now - (first_tick + peak) * bands.tick
    if not last_chance and waited < max(bands.samples(_WAIT_S), _WAIT_SHARE * (change.sample - train.onset)):
        return None
    if rise.score < (_S_SCORE if bands.has_horizontals else _LONE_SCORE):
        return None
    return change, rise, float(smooth[peak])


def _smoothed(power: Floats, least_ticks: int) -> Floats:
    """Over a span that grows with the time since the onset, as wave groups do."""
    index = np.arange(len(power))
    half = np.maximum(least_ticks, index // 20)
    first, stop = np.maximum(index - half, 0), np.minimum(index + half + 1, len(power))
    sums = np.concatenate(([0.0], np.cumsum(power)))
    return (sums[stop] - sums[first]) / (stop - first)


def _peaks(smooth: Floats, lowest: Floats, soonest: int) -> list[int]:
    """The highest point, and in case that is still P, the highest after the envelope has first fallen."""
    peaks = [soonest + int(np.argmax(smooth[soonest:]))]
    fallen = np.flatnonzero(smooth[peaks[0] :] < 0.5 * smooth[peaks[0]])
    if len(fallen):
        tail = smooth[peaks[0] + fallen[0] :]
        gain = tail * (tail > 1.5 * np.minimum.accumulate(tail))
        if gain.max() > 0.15 * smooth[peaks[0]]:
            peaks.append(peaks[0] + int(fallen[0]) + int(np.argmax(gain)))
    return peaks


def _onset_before(bands: Bands, train: Wavetrain, peak_tick: int, now: int) -> tuple[Change, Rise] | None:
    peak = peak_tick * bands.tick
    lag = peak - train.onset
    first = train.onset + max(bands.samples(0.1), round(0.3 * lag))
    stop = min(now, peak + max(bands.samples(0.2), round(0.05 * lag)))
    if stop - first > 2000:
        coarse = step_likelihood(bands.energy.between(first // bands.tick, stop // bands.tick), _weighted(bands), 2, 1)
        near = (first // bands.tick + 2 + int(np.argmax(coarse))) * bands.tick
        change = find_change(bands, max(first, near - 1000), min(stop, near + 600), S_WEIGHTS)
    else:
        change = find_change(bands, first, stop, S_WEIGHTS, bands.samples(0.08) + 1)
    if change is None:
        return None
    delay = change.sample - train.onset
    rise_stop = min(now, max(stop, change.sample + bands.samples(0.4)))
    return change, rise_between(bands, change.sample - round(0.6 * delay), change.sample, rise_stop, now)


def _weighted(bands: Bands) -> Floats:
    return bands.freedom * np.array(S_WEIGHTS)[:, None] if bands.has_horizontals else bands.freedom
