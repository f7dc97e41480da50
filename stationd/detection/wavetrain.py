"""The waves that follow a first onset, and whether a later onset is one of them or another earthquake.

Gains are natural logs of power ratios: 2 is an amplitude 2.7 times as large, and 6 one 20 times.
"""

from dataclasses import dataclass

import numpy as np

from stationd.detection.bands import Bands
from stationd.detection.onset import Onset

# P itself takes this long to build up, and longer when it is emergent.
_BUILD_UP_S, _EMERGENT_S = 1.0, 2.5
_CLEAR_P_SCORE = 10.0
_STEEPER = 0.5
_BEYOND_ANY_S = 6.0
_HIGHER_THAN_ANY_S = 1.4
_SPENT_SHARE, _LIKE_PITCH = 0.1, 0.85
_STRONG_CODA = 1.5
_QUIET_AFTER_S, _QUIET_GAIN = 6.0, 0.2


@dataclass(slots=True)
class Wavetrain:
    """`first` is its P, or its S where no P was seen. `p_ns` is the time of the P pick.

    It is `asleep` when it has died away without an S, and only a plain one can wake it.
    """

    first: Onset
    p_ns: int | None
    s: Onset | None = None
    next_look: int = 0
    asleep: bool = False

    @property
    def awaits_s(self) -> bool:
        """Whether a clear P has had no S yet, which may then come after the P coda has gone."""
        return self.s is None and self.first.p_score > _CLEAR_P_SCORE

    def is_interrupted_by(self, onset: Onset, bands: Bands) -> bool:
        """Whether an onset begins another earthquake."""
        delay = onset.sample - self.first.sample
        if delay < bands.samples(_BUILD_UP_S):
            return False
        if self.awaits_s and self._is_plainly_s(onset):
            return False
        if self.asleep or onset.gain > _BEYOND_ANY_S or outgrows(onset, self.first):
            return True
        if not onset.polarised and onset.pitch_hz > _LIKE_PITCH * self.first.pitch_hz and self._is_spent(onset, bands):
            return True
        raised = onset.raised_over(self.first.before)
        steep = onset.steepening > _STEEPER
        if self.s is None or onset.sample < self.s.sample + max(
            bands.samples(1.0), (self.s.sample - self.first.sample) // 2
        ):
            return steep and onset.steepness > 0 and onset.gain > raised and delay > bands.samples(_EMERGENT_S)
        # What was taken for S may have been a later P phase, and this the real one.
        as_strong = onset.after[-1].sum() > 0.5 * self.s.after[-1].sum()
        return steep or raised < _STRONG_CODA or not as_strong

    def has_died_away(self, bands: Bands, now: int) -> bool:
        elapsed = now - self.first.sample
        if elapsed < bands.samples(_QUIET_AFTER_S):
            return False
        recent = bands.energy.between((now - elapsed // 3) // bands.tick, now // bands.tick).mean(axis=-1)
        return bool(np.log(recent / self.first.before).mean() < _QUIET_GAIN)

    def _is_spent(self, onset: Onset, bands: Bands) -> bool:
        """Whether the waves had fallen far from their peak by the time of an onset."""
        power = bands.energy.between(self.first.sample // bands.tick, onset.sample // bands.tick).sum(axis=(0, 1))
        width = min(len(power), bands.ticks(bands.slowness))
        means = np.convolve(power, np.full(width, 1 / width), mode="valid")
        return bool(means[-1] < _SPENT_SHARE * means.max())

    def _is_plainly_s(self, onset: Onset) -> bool:
        """Flatter or slower than P, and on the vertical not many times its size."""
        p = self.first
        power_ratio = onset.after[0].sum() / p.after[0].sum()
        if onset.polarised:
            return bool(is_flatter(onset, p) and onset.pitch_hz < 1.2 * p.pitch_hz and power_ratio < 100)
        # A lower pitch alone is also what a farther earthquake has, so it counts only while this one lasts.
        return bool(not self.asleep and onset.pitch_hz < 0.7 * p.pitch_hz and power_ratio < 15)


def is_flatter(onset: Onset, first: Onset) -> bool:
    """Whether an onset's motion is horizontal, and clearly more so than that of `first`."""
    return onset.steepness < min(-0.5, first.steepness - 1.5)


def outgrows(onset: Onset, first: Onset) -> bool:
    """Whether an onset is too high or too strong to be the S of `first`, or comes when nothing of that is left.

    S is a few times as large as the P coda it rises from, so the weaker that coda, the smaller a step S can make.
    """
    raised = onset.raised_over(first.before)
    # The ground takes more of the high frequencies from S than from P. Within a strong P the pitch may rise, though.
    higher = onset.centre_hz > _HIGHER_THAN_ANY_S * first.centre_hz and onset.pitch_hz > first.centre_hz
    if higher and onset.steepness > -1 and raised < _STRONG_CODA:
        return True
    if onset.polarised:
        return raised < 0.05 or onset.vertical_gain > 2.0 + 1.5 * raised
    return raised < 0.3 or onset.vertical_gain > 2.0 + 0.7 * raised


def may_follow_a_p(onset: Onset) -> bool:
    return onset.steepening <= _STEEPER


def looks_like_s_alone(onset: Onset) -> bool:
    """Plainly horizontal, and weak enough for its P to be lost in the noise."""
    return onset.steepness < -1.5 and onset.steepening < -0.7 and onset.gain < 3.0
