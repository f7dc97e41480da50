import numpy as np
import pytest
from scipy import signal

from stationd.detection.filters import FilterBank, high_pass, low_pass, warped_hz


@pytest.mark.parametrize(("rate_hz", "tick"), [(6.0, 1), (100.0, 10), (1000.0, 100)])
def test_a_bank_fed_in_pieces_matches_scipy(rate_hz, tick):
    samples = np.random.default_rng(0).normal(500, 100, (2, 60 * tick))
    low_hz, high_hz = 0.5, 2.0
    band = high_pass(warped_hz(low_hz, rate_hz), 3) * low_pass(warped_hz(high_hz, rate_hz), 2)
    bank = FilterBank([[low_pass(1.0, 1), band]], rate_hz, tick)

    parts = [bank.run(samples[:, : 7 * tick]), bank.run(samples[:, 7 * tick :])]

    sections = np.vstack(
        [
            signal.butter(3, low_hz, "highpass", fs=rate_hz, output="sos"),
            signal.butter(2, high_hz, "lowpass", fs=rate_hz, output="sos"),
        ]
    )
    expected = signal.sosfilt(sections, samples - samples[:, :1])
    assert np.concatenate(parts, axis=1)[:, :, 1].reshape(2, -1) == pytest.approx(expected, abs=1e-5)
