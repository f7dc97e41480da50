"""What the raw samples round an onset say: whether it is ground motion at all, and which way the ground went."""

import numpy as np

from stationd.detection.filters import Floats

_LEAST_SWING_STEPS = 3
_RINGING_SAMPLES = 28


def is_flicker(counts: Floats) -> bool:
    """Whether no channel leaves its code by more than one step, of whatever size the converter's steps are."""
    steps = np.gcd.reduce(np.diff(counts).astype(np.int64), axis=1)
    return bool(np.all(np.ptp(counts, axis=1) < _LEAST_SWING_STEPS * np.maximum(steps, 1)))


def may_be_ringing(counts: Floats) -> bool:
    """Whether the few samples since an onset zigzag as a spike does in an anti-alias filter; more will tell."""
    if counts.shape[1] >= _RINGING_SAMPLES:
        return False
    jumps = np.diff(counts)
    return bool((jumps[:, 1:] * jumps[:, :-1]).sum() < -0.3 * (jumps * jumps).sum())


def is_glitch(counts: Floats, onset: int, lag: int) -> bool:
    """Whether the onset is a spike or a step: a jump after which the channel goes on as it did before.

    Differences over `lag` samples show the waves that neighbouring samples of a fast channel do not.
    """
    jumps = np.abs(np.diff(counts))
    quiet, first = max(lag + 2, onset - 2), max(0, onset - 3)
    row = int(np.argmax(jumps[:, first:].max(axis=1) / [_usual(each[:quiet]) for each in jumps]))
    if _swings_both_ways(counts[row, first:] - np.median(counts[row, :quiet])):
        return False
    at = first + int(np.argmax(jumps[row, first:]))
    after = at + 2 if len(jumps[row]) - at >= lag + 6 else first
    following = jumps[row, after:]
    if jumps[row, at] > 40 * _usual(following[len(following) // 2 :]):
        return True
    if counts.shape[1] - onset < _RINGING_SAMPLES and _towers(counts[row] - np.median(counts[row]), first):
        return True
    swings = np.abs(counts[row, lag:] - counts[row, :-lag])
    lasting = max(_usual(following), _usual(swings[after:]))
    earlier = max(_usual(jumps[row, :quiet]), _usual(swings[: quiet - lag]))
    return bool(lasting < 2 * earlier and jumps[row, at] > 4.5 * lasting)


def _swings_both_ways(departures: Floats) -> bool:
    """A clipped wave is all steps too, but unlike a glitch it dwells on both sides of the rest level."""
    far = 0.6 * np.abs(departures).max()
    return bool(np.count_nonzero(departures > far) >= 3 and np.count_nonzero(departures < -far) >= 3)


def _towers(departures: Floats, first: int) -> bool:
    """Whether one sample stands far above all but its neighbours: on a slow channel a spike rings to the end."""
    sizes = np.abs(departures[first:])
    peak = int(np.argmax(sizes))
    others = np.delete(sizes, slice(max(0, peak - 1), peak + 2))
    return bool(peak < len(sizes) - 3 and sizes[peak] > 3 * others.max())


def _usual(sizes: Floats) -> float:
    """About one standard deviation, whatever a few of the values do, and never quite zero."""
    return float(np.sort(sizes)[len(sizes) * 7 // 10]) + 0.3 if len(sizes) else 0.3


def first_motion(vertical: Floats, onset: int, reach: int) -> int:
    """The sign of the first clear departure, within `reach` samples, from the level before the onset; else 0."""
    start = onset - max(1, reach // 3)
    span = onset + reach - start
    if start < 3 * span:
        return 0
    noise = vertical[: start + 1]
    wander = np.sqrt(np.mean((noise[span // 2 :] - noise[: -(span // 2)]) ** 2)) + 0.4
    departure = vertical[start : start + span + 1] - vertical[start - 2 : start + 1].mean()
    clear = np.flatnonzero(np.abs(departure) > 4 * wander)
    if not len(clear):
        return 0
    sign = np.sign(departure[clear[0]])
    return 0 if np.any(sign * departure[: clear[0]] < -2 * wander) else int(sign)


def follows_dropout(counts: Floats, within: int, shortest: int) -> bool:
    """Whether a lively sensor went dead flat in the last `within` samples or before, as when a gap was filled.

    A 12-bit sensor at rest is flat too, but it gets there through single steps.
    """
    jumps = np.abs(np.diff(counts)).max(axis=0)
    moving = np.append(np.flatnonzero(jumps), len(jumps))
    for run in np.flatnonzero((np.diff(moving) > shortest) & (moving[1:] > len(jumps) - within)):
        before = jumps[max(0, moving[run] - shortest) : moving[run]]
        if len(before) and np.mean(before) > 2:
            return True
    return False
