"""The detector's CPU time and memory on simulated data, beside ObsPy's band-pass and STA/LTA on a sliding window."""

import time
import tracemalloc

import numpy as np
import obspy
from obspy.signal.trigger import recursive_sta_lta

from bench.report import figure
from stationd.detection.detector import Detector
from stationd.model.waveform import Block
from tests.support.shaking import block, earthquake, noise, pieces, sensor, ss1

RATE_HZ = 200
SECONDS = 1800
SENSOR = sensor(RATE_HZ, ss1(), clip_counts=2047)


def detector_cost(blocks: list[Block]) -> float:
    """CPU seconds for each second of data."""
    detector = Detector(SENSOR)
    started = time.process_time()
    for each in blocks:
        detector.feed(each)
    detector.finish()
    return (time.process_time() - started) / SECONDS


def obspy_cost(whole: Block, seconds: int = 200) -> float:
    started = time.process_time()
    for second in range(seconds):
        window = whole.counts[:, second * RATE_HZ : (second + 60) * RATE_HZ]
        stream = obspy.Stream([obspy.Trace(row.astype(np.float64), {"sampling_rate": RATE_HZ}) for row in window])
        for trace in stream.filter("bandpass", freqmin=1.0, freqmax=20.0):
            recursive_sta_lta(trace.data, RATE_HZ, 30 * RATE_HZ)
    return (time.process_time() - started) / seconds


def held_megabytes(counts: np.ndarray, rounds: int) -> float:
    """What the detector holds after the same half hour so many times over."""
    tracemalloc.start()
    detector = Detector(SENSOR)
    for each in range(rounds):
        whole = block(SENSOR, counts, each * SECONDS)
        detector.feed(whole.part(1, whole.sample_count))
    del whole
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return held / 1e6


def main() -> None:
    counts = noise(SECONDS, RATE_HZ, rms=2)
    for seed, p_s in enumerate((300, 900, 1500)):
        counts += earthquake(SECONDS, p_s, p_s + 8, RATE_HZ, size=60, seed=seed)
    whole = block(SENSOR, counts)

    seconds = pieces(whole, RATE_HZ)
    rounds = [(obspy_cost(whole), detector_cost(seconds)) for _ in range(3)]
    peer, ours = np.min(rounds, axis=0)
    note = f"ObsPy: {1 / peer:.0f} x real time"
    figure("3 x 200 sps, 1 s blocks, six earthquakes an hour: x real time", 1 / ours, peer=note)
    figure("  times as fast as ObsPy", peer / ours, at_least=5)
    figure("quarter-second blocks: % of a core", 100 * detector_cost(pieces(whole, RATE_HZ // 4)), at_most=1)
    figure("one long block: x real time", 1 / detector_cost([whole]))
    figure("MB held after 1 hour", held_megabytes(counts, 2))
    figure("MB held after 6 hours", held_megabytes(counts, 12))


if __name__ == "__main__":
    main()
