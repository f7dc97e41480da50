"""A coda's duration for one origin: the site's own reading, mended where the origin shows it to be wrong."""

import math
from statistics import linear_regression

from stationd.magnitude.windows import Passage, begins_with, second_of
from stationd.model.measurement import Coda, Measurement
from stationd.model.times import NS_PER_S

# A coda that never stands well above its end level has no decay to time.
_WEAK_RATIO = 2.0
_QUIET_SECONDS = 3
_FEWEST_DECAY_SECONDS = 5
_DECAY_EXPONENTS = (0.7, 4.0)
_LONGEST_EXTRAPOLATION = 5.0


def read_coda(passage: Passage, measurement: Measurement, coda: Coda) -> tuple[float | None, tuple[str, ...]]:
    """Seconds from P to the coda's end, and flags."""
    if "no_response" in coda.flags and coda.duration_s is None:
        return None, ("no_response",)
    end_ns = measurement.onset_ns + round(coda.duration_s * NS_PER_S) if coda.duration_s else None
    own = begins_with(measurement, passage)
    spans_a_later_event = end_ns is not None and passage.cut_ns is not None and end_ns > passage.cut_ns
    if end_ns is not None and own and end_ns > passage.s_ns and not spans_a_later_event:
        duration_s: float | None = (end_ns - passage.p_ns) / NS_PER_S
        flags = _site_flags(coda)
    else:
        duration_s, flags = _from_envelope(passage, measurement, coda)

    p_second = max(second_of(measurement, passage.p_ns), 0)
    if not own and max(coda.envelope[max(p_second - _QUIET_SECONDS, 0) : p_second], default=0.0) > coda.end_level:
        flags += ("overlap",)
    if coda.envelope and max(coda.envelope[p_second:], default=0.0) < _WEAK_RATIO * coda.end_level:
        flags += ("weak_coda",)
    if coda.rule == "noise":
        # Coefficients hold only for the end rule they were fitted with, and Gansu's is a fixed level.
        flags += ("noise_rule",)
    if measurement.accelerometer:
        flags += ("accelerometer",)
        # Its coda sinks under the converter's step long before the level, and extrapolation would be most of it.
        if "noisy" in coda.flags and "coda_in_noise" not in flags:
            flags += ("coda_in_noise",)
    return duration_s, flags


def _site_flags(coda: Coda) -> tuple[str, ...]:
    if "extrapolated" in coda.flags:
        return ("extrapolated",)
    if "noisy" in coda.flags:
        return ("coda_in_noise",)
    return ("truncated",) if "truncated" in coda.flags else ()


def _from_envelope(passage: Passage, measurement: Measurement, coda: Coda) -> tuple[float | None, tuple[str, ...]]:
    first = max(second_of(measurement, passage.s_ns), 0)
    stop = None if passage.cut_ns is None else max(second_of(measurement, passage.cut_ns), 0)
    envelope = coda.envelope[first:stop]
    if not envelope:
        return None, ("truncated",)
    peak = envelope.index(max(envelope))
    if envelope[peak] <= coda.end_level:
        return None, ("below_level",)
    first_s = (measurement.start_ns - passage.p_ns) / NS_PER_S + first
    for second in range(peak + 1, len(envelope) - _QUIET_SECONDS + 1):
        if max(envelope[second : second + _QUIET_SECONDS]) <= coda.end_level:
            return first_s + second, ("coda_in_noise",) if coda.noise_level > coda.end_level else ()

    read_s = first_s + len(envelope)
    decay = [
        (math.log(first_s + second + 0.5), math.log(value))
        for second, value in enumerate(envelope)
        if second > peak and value > 2 * coda.noise_level
    ]
    if len(decay) >= _FEWEST_DECAY_SECONDS and coda.end_level > 0:
        slope, intercept = linear_regression(*zip(*decay, strict=True))
        if _DECAY_EXPONENTS[0] <= -slope <= _DECAY_EXPONENTS[1]:
            duration_s = math.exp((math.log(coda.end_level) - intercept) / slope)
            if duration_s <= _LONGEST_EXTRAPOLATION * math.exp(decay[-1][0]):
                return duration_s, ("extrapolated",)
    return read_s, ("coda_in_noise",) if coda.noise_level > coda.end_level else ("truncated",)
