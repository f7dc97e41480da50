"""What the raw samples round an onset say: whether it is ground motion at all, and which way the ground went."""

from typing import Literal

import numpy as np

from stationd.detection.filters import Floats

_LEAST_SWING_STEPS = 3


def is_flicker(counts: Floats) -> bool:
    """Whether no channel leaves its code by more than one step, of whatever size the converter's steps are."""
    steps = np.gcd.reduce(np.diff(counts).astype(np.int64), axis=1)
    return bool(np.all(np.ptp(counts, axis=1) < _LEAST_SWING_STEPS * np.maximum(steps, 1)))


def is_glitch(counts: Floats, onset: int) -> bool:
    """Whether the onset is a spike or a step: a jump after which the channel goes on as it did before."""
    jumps = np.abs(np.diff(counts))
    usual = np.quantile(jumps[:, : max(2, onset - 2)], 0.75, axis=1) + 0.3
    late = jumps[:, max(0, onset - 3) :]
    row = int(np.argmax(late.max(axis=1) / usual))
    largest = int(np.argmax(late[row]))
    following = late[row, largest + 2 :]
    if len(following) < 4:
        following = late[row]
    lasting = float(np.quantile(following, 0.7)) + 0.3
    if lasting < 1.6 * usual[row] and late[row, largest] > 5 * lasting:
        return True
    # A digitizer's anti-alias filter makes a spike ring for a few samples.
    return bool(late[row, largest] > 40 * (np.median(following[len(following) // 2 :]) + 0.3))


def polarity(vertical: Floats, onset: int, reach: int) -> Literal["up", "down"] | None:
    """The sign of the first clear departure, within `reach` samples, from the level just before the onset."""
    start = onset - max(1, reach // 3)
    span = onset + reach - start
    if start < 3 * span:
        return None
    noise = vertical[: start + 1]
    wander = np.sqrt(np.mean((noise[span // 2 :] - noise[: -(span // 2)]) ** 2)) + 0.4
    departure = vertical[start : start + span + 1] - vertical[start - 2 : start + 1].mean()
    clear = np.flatnonzero(np.abs(departure) > 4 * wander)
    if not len(clear):
        return None
    sign = np.sign(departure[clear[0]])
    if np.any(sign * departure[: clear[0]] < -2 * wander):
        return None
    return "up" if sign > 0 else "down"
