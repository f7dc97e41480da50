"""Picks on the ncedc records after changes that a sound picker should hardly mind."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from bench.picking import joined, scored, stationd_picks
from bench.report import figure, shared_data
from stationd.detection.filters import Floats
from stationd.model.instrument import Sensor
from stationd.model.pick import Pick
from stationd.model.waveform import Block

# Counts about zero and their rate, before and after.
Change = Callable[[Floats, float], tuple[Floats, float]]
# No record's P comes sooner than this.
QUIET_S = 15


def noise_counts(counts: Floats, rate_hz: float) -> Floats:
    """Each channel's usual jump between samples, before P."""
    return np.asarray(np.diff(counts[:, : round(QUIET_S * rate_hz)]).std(axis=1, keepdims=True))


def resampled(to_hz: float) -> Change:
    def change(counts: Floats, rate_hz: float) -> tuple[Floats, float]:
        ratio = Fraction(to_hz) / Fraction(rate_hz)
        return resample_poly(counts, ratio.numerator, ratio.denominator, axis=1, padtype="line"), to_hz

    return change


def with_sine(frequency_hz: float, times_noise: float, sampled_hz: float) -> Change:
    def change(counts: Floats, rate_hz: float) -> tuple[Floats, float]:
        counts, rate_hz = resampled(sampled_hz)(counts, rate_hz)
        sine = np.sin(2 * np.pi * frequency_hz * np.arange(counts.shape[1]) / rate_hz)
        return counts + times_noise * noise_counts(counts, rate_hz) * sine, rate_hz

    return change


def with_spikes(counts: Floats, rate_hz: float) -> tuple[Floats, float]:
    counts[0, :: round(7 * rate_hz)] += 100 * noise_counts(counts, rate_hz)[0]
    return counts, rate_hz


def clipped(share: float) -> Change:
    def change(counts: Floats, rate_hz: float) -> tuple[Floats, float]:
        limit = share * np.abs(counts).max()
        return counts.clip(-limit, limit), rate_hz

    return change


CHANGES: dict[str, Change] = {
    "resampled to 40 sps": resampled(40),
    "resampled to 200 sps": resampled(200),
    "gain of 37 and an offset of 4 million": lambda counts, rate_hz: (37 * counts + 4e6, rate_hz),
    "peak of 30 counts": lambda counts, rate_hz: (30 * counts / np.abs(counts).max(), rate_hz),
    "mains hum 30 times the noise, at 200 sps": with_sine(49.9, 30, 200),
    "microseism 300 times the noise": with_sine(0.2, 300, 100),
    "a spike every 7 s": with_spikes,
    "clipped at 30% of the peak": clipped(0.3),
    "vertical alone": lambda counts, rate_hz: (counts[:1], rate_hz),
}


def altered_picks(change: Change, sensor: Sensor, blocks: Iterator[Block]) -> list[Pick]:
    picks = []
    for block in joined(blocks):
        if block.sample_count < QUIET_S * block.rate_hz:
            continue
        counts, rate_hz = change(block.counts - block.counts.mean(axis=1, keepdims=True), block.rate_hz)
        altered = replace(block, counts=np.round(counts).astype(np.int32), rate_hz=rate_hz)
        altered_sensor = replace(sensor, channels=sensor.channels[: len(counts)], rate_hz=rate_hz)
        picks += stationd_picks(altered_sensor, iter([altered]))
    return picks


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, change in CHANGES.items():
            scores = scored(shared_data("waveforms/ncedc"), partial(altered_picks, change), Path(folder))
            figure(f"ncedc, {name}: P recall", scores["p_recall"], at_least=0.9)
            figure(f"ncedc, {name}: S recall", scores["s_recall"])


if __name__ == "__main__":
    main()
