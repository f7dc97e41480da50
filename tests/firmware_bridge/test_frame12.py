import binascii
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.checksums import CHECKSUM_BYTES, checksum_rows
from firmware_bridge.frames import SECOND_NS
from firmware_bridge.registry import protocol
from tests.support.digitizers import decoded, encoded, noise, samples

FRAME_BYTES = 13
BARE = {"sync": "AA", "counter_bytes": 0, "checksum": "none", "channels": 2}


def test_the_default_layout_never_changes():
    body = bytes.fromhex("0000 123FFF8000")
    assert encoded("frame12", [[0x123], [-1], [-2048]]) == b"\xa5\x5a" + body + zlib.crc32(body).to_bytes(4, "big")


@pytest.mark.parametrize(
    ("options", "frame", "values"),
    [
        ({}, "AA 12 3F FE", [0x123, -2]),
        ({"byte_order": "little"}, "AA 23 E1 FF", [0x123, -2]),
        ({"coding": "offset-binary"}, "AA 80 10 00", [1, -2048]),
        ({"word_bits": 16}, "AA 01 23 0F FE", [0x123, -2]),
        ({"word_bits": 16}, "AA 01 23 FF FE", [0x123, -2]),
        ({"word_bits": 16, "justify": "left", "byte_order": "little"}, "AA 30 12 E0 FF", [0x123, -2]),
        ({"bits": 24}, "AA 12 34 56 80 00 00", [0x123456, -(2**23)]),
        ({"checksum": "sum8", "checksum_covers_sync": True}, "AA 12 3F FE F9", [0x123, -2]),
    ],
)
def test_hand_made_frames(options, frame, values):
    frames = decoded("frame12", bytes.fromhex(frame) * 2, BARE | options)
    assert samples(frames) == [[value, value] for value in values]


@pytest.mark.parametrize(
    ("name", "check_value"),
    [
        ("crc32", 0xCBF43926),
        ("crc16-ccitt", 0x29B1),
        ("crc16-xmodem", binascii.crc_hqx(b"123456789", 0)),
        ("crc16-modbus", 0x4B37),
        ("sum8", 0xDD),
        ("sum16", 0x1DD),
        ("xor8", 0x31),
    ],
)
def test_checksums_give_their_standard_check_values(name, check_value):
    assert checksum_rows(name, np.frombuffer(b"123456789", np.uint8)[None, :]).tolist() == [check_value]


@given(
    options=st.fixed_dictionaries(
        {
            "sync": st.sampled_from(["7E", "FF FF FF"]),
            "channels": st.integers(1, 7),
            "bits": st.sampled_from([10, 12, 12, 16, 18, 24, 32]),
            "justify": st.sampled_from(["left", "right"]),
            "byte_order": st.sampled_from(["big", "little"]),
            "coding": st.sampled_from(["twos-complement", "offset-binary"]),
            "counter_bytes": st.integers(0, 4),
            "checksum": st.sampled_from(list(CHECKSUM_BYTES)),
            "checksum_covers_sync": st.booleans(),
        }
    )
)
def test_every_layout_carries_its_full_range(options):
    counts = noise(options["channels"], 300, options["bits"])
    counts[:, :2] = [-(1 << options["bits"] - 1), (1 << options["bits"] - 1) - 1]
    [frame] = decoded("frame12", encoded("frame12", counts, options=options), options)
    assert np.array_equal(frame.counts, counts)


def test_counter_jumps_are_lost_samples_and_damage_is_counted():
    data = bytearray(encoded("frame12", noise(3, 100)))
    data[70 * FRAME_BYTES + 5] ^= 1
    del data[20 * FRAME_BYTES : 30 * FRAME_BYTES]
    decoder = protocol("frame12").decoder()
    frames = decoder.feed(bytes(data))
    assert [frame.lost_before for frame in frames if frame.lost_before != 0] == [10, 1]
    statistics = decoder.statistics
    assert (statistics.frames, statistics.lost_samples) == (89, 11)
    assert (statistics.checksum_errors, statistics.skipped_bytes) == (1, FRAME_BYTES)


def test_a_restarted_digitizer_is_a_loss_of_unknown_length():
    data = encoded("frame12", noise(3, 100))
    assert [frame.lost_before for frame in decoded("frame12", data * 2)] == [0, None]


def test_a_gap_in_the_waveforms_moves_the_counter_on():
    encoder = protocol("frame12").encoder(None, 3, 100)
    data = encoder.encode(noise(3, 100), 0) + encoder.encode(noise(3, 100), 3 * SECOND_NS)
    assert [frame.lost_before for frame in decoded("frame12", data)] == [0, 200]


def test_the_encoder_saturates():
    assert samples(decoded("frame12", encoded("frame12", [[5000], [-5000], [7]]))) == [[2047], [-2048], [7]]
