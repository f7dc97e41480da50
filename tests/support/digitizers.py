"""Simulated digitizer streams, and decoded frames in a form that is easy to compare."""

import numpy as np

from firmware_bridge.frames import SECOND_NS
from firmware_bridge.registry import protocol

NEW_YEAR_NS = 1_704_067_200 * SECOND_NS


def noise(channels, length, bits=12, seed=0):
    return np.random.default_rng(seed).integers(-(1 << bits - 1), 1 << bits - 1, (channels, length))


def encoded(name, counts, rate_hz=100, options=None, start_ns=NEW_YEAR_NS):
    encoder = protocol(name).encoder(options, len(counts), rate_hz)
    return encoder.encode(counts, start_ns) + encoder.finish()


def decoded(name, data, options=None):
    decoder = protocol(name).decoder(options)
    return decoder.feed(data) + decoder.finish()


def samples(frames):
    """Each channel's samples, in the order they were delivered."""
    by_position = {}
    for frame in frames:
        for position, row in zip(frame.channels, frame.counts, strict=True):
            by_position.setdefault(position, []).extend(row.tolist())
    return [by_position[position] for position in sorted(by_position)]
