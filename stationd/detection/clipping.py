"""Finding samples that the converter or the sensor could not follow."""

import numpy as np
from numpy.typing import NDArray

from stationd.detection.filters import Floats

# On a smaller swing, rounding alone makes equal neighbours common.
_SMALLEST_SWING_COUNTS = 200
_SMALLEST_SINGLE_FALL_COUNTS = 100
_CEILING_SHARE = 0.005


def clipped_samples(counts: Floats, clip_counts: int | None, rate_hz: float) -> NDArray[np.bool_]:
    """Which of one channel's samples are at the converter's limit, or on a flat top below it."""
    clipped = np.abs(counts) >= clip_counts if clip_counts else np.zeros(len(counts), dtype=bool)
    swing = float(np.ptp(counts)) if len(counts) else 0.0
    if swing >= _SMALLEST_SWING_COUNTS:
        for signed in (counts, -counts):
            clipped |= _flat_tops(signed, swing, rate_hz)
    return clipped


def _flat_tops(counts: Floats, swing: float, rate_hz: float) -> NDArray[np.bool_]:
    """A run at the highest level that is entered and left too steeply to be the crest of a smooth wave."""
    top = counts >= counts.max() - _CEILING_SHARE * swing
    edges = np.flatnonzero(np.diff(top, prepend=False, append=False))
    first, stop = edges[::2], edges[1::2]
    inside = (first > 1) & (stop < len(counts) - 1) & (stop - first >= 3) & (stop - first < 2 * rate_hz)
    first, stop = first[inside], stop[inside]
    # A parabola that stays in the top band for n samples has fallen by at most this much two samples outside it.
    smooth_fall = _CEILING_SHARE * swing * ((stop - first + 3) / (stop - first - 1)) ** 2
    fall = counts.max() - np.maximum(counts[first - 2], counts[stop + 1])
    repeated = np.count_nonzero(fall > 3 * smooth_fall) >= 2
    level = np.array([np.ptp(counts[a:b]) == 0 for a, b in zip(first, stop, strict=True)], dtype=bool)
    # One crest alone must be dead level, and too far above the next sample for rounding to have made it so.
    single = np.any(level & (fall > np.maximum(smooth_fall, _SMALLEST_SINGLE_FALL_COUNTS)))
    return top & bool(repeated or single)
