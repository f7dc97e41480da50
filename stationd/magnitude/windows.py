"""Where the phases lie at a station, by its own clock, and what its per-second series hold there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from stationd.model.event import Arrival
from stationd.model.measurement import ChannelAmplitudes, Measurement
from stationd.model.times import NS_PER_S, to_ns

# Average crust: S falls a second behind P every 8.3 km.
_KM_PER_S_MINUS_P_S = 8.3
_POOR_RESIDUAL_S = 3.0


@dataclass(frozen=True, slots=True)
class Passage:
    """One event at one station. `cut_ns` is the first onset of a later event, where all reading stops."""

    station: str
    epicentral_km: float
    hypocentral_km: float
    p_ns: int
    s_ns: int
    cut_ns: int | None
    flags: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Peak:
    value: float
    clipped: bool


@dataclass(frozen=True, slots=True)
class Window:
    """Seconds `first` up to `stop` of a measurement's series. It is `complete` if the strongest waves are surely in."""

    first: int
    stop: int
    complete: bool

    def peak(self, series: Sequence[float], channel: ChannelAmplitudes) -> Peak | None:
        values = series[self.first : self.stop]
        # A clip rings on through the filters for a second or two.
        clipped = any(self.first - 2 <= second < self.stop for second in channel.clipped_seconds)
        return Peak(max(values), clipped) if values else None


def passage(
    station: str, arrivals: Sequence[Arrival], epicentral_km: float, hypocentral_km: float, cut_ns: int | None
) -> Passage:
    """Anchored on the station's own picks, so that a wrong clock does not move the windows."""
    sound = [arrival for arrival in arrivals if arrival.use != "none" or abs(arrival.residual_s) < _POOR_RESIDUAL_S]
    p_ns = min((arrival.pick.time_ns for arrival in sound or arrivals if arrival.phase == "P"), default=None)
    s_ns = min((arrival.pick.time_ns for arrival in sound or arrivals if arrival.phase == "S"), default=None)
    lag_ns = to_ns(hypocentral_km / _KM_PER_S_MINUS_P_S)
    if p_ns is None:
        assert s_ns is not None
        p_ns = s_ns - lag_ns
    if s_ns is None or s_ns <= p_ns:
        s_ns = p_ns + lag_ns
    if cut_ns is not None and cut_ns <= p_ns:
        cut_ns = None
    return Passage(station, epicentral_km, hypocentral_km, p_ns, s_ns, cut_ns, () if sound else ("poor_pick",))


def second_of(measurement: Measurement, time_ns: int) -> int:
    return (time_ns - measurement.start_ns) // NS_PER_S


def begins_with(measurement: Measurement, passage: Passage) -> bool:
    """Whether this event's P or S began the measurement."""
    slack_ns = 2 * NS_PER_S + (passage.s_ns - passage.p_ns) // 4
    return passage.p_ns - slack_ns <= measurement.onset_ns <= passage.s_ns + slack_ns


def measurement_of(passage: Passage, of_one_sensor: Sequence[Measurement]) -> Measurement | None:
    """The sensor's best record of this event: one that holds S, begun nearest P, in its latest version."""
    cut_ns = math.inf if passage.cut_ns is None else passage.cut_ns
    fitting = [
        measurement
        for measurement in of_one_sensor
        if measurement.onset_ns < cut_ns
        and (begins_with(measurement, passage) or measurement.onset_ns < passage.s_ns < measurement.end_ns)
    ]

    def merit(measurement: Measurement) -> tuple[bool, int, int, bool, int]:
        holds_s = measurement.end_ns > passage.s_ns + NS_PER_S
        nearness = -abs(measurement.onset_ns - passage.p_ns)
        return holds_s, nearness, measurement.end_ns, measurement.final, measurement.onset_ns

    return max(fitting, key=merit, default=None)


def s_window(passage: Passage, measurement: Measurement) -> Window:
    """From just before S until the slowest Lg has passed, and on while a large event's shaking stays strong."""
    lead_ns = NS_PER_S // 2 + (passage.s_ns - passage.p_ns) // 5
    first = max(second_of(measurement, max(passage.s_ns - lead_ns, passage.p_ns)), 0)
    s_second = second_of(measurement, passage.s_ns)
    series = [channel.wood_anderson_mm for channel in measurement.channels if channel.wood_anderson_mm]
    available = min(map(len, series), default=0)
    if passage.cut_ns is not None:
        available = min(available, second_of(measurement, passage.cut_ns))
    stop = min(s_second + math.ceil(10 + 0.12 * passage.hypocentral_km), available)
    if stop <= first:
        return Window(first, first, complete=False)

    strongest = max(max(values[first:stop]) for values in series)

    def still_strong(end: int, seconds: int) -> bool:
        return any(max(values[max(end - seconds, first) : end]) > 0.6 * strongest for values in series)

    longest = min(available, stop + 2 * (stop - first))
    while stop < longest and still_strong(stop, 3):
        stop += 1
        strongest = max(strongest, *(values[stop - 1] for values in series))
    past_lg = stop >= s_second + 2 + 0.04 * passage.hypocentral_km
    # The site ends a measurement of its own accord only when the shaking is over.
    died_away = measurement.final and "truncated" not in measurement.flags and stop > s_second
    died_away = died_away and (passage.cut_ns is None or measurement.end_ns <= passage.cut_ns)
    cut_while_strong = stop == available and still_strong(stop, 1)
    return Window(first, stop, died_away or (past_lg and not cut_while_strong))
