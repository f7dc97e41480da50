import tomllib

import numpy as np
import pytest

from firmware_bridge.frames import ProtocolError
from firmware_bridge.recognition import recognise
from firmware_bridge.registry import ENTRY_POINT_GROUP, protocol, protocols
from tests.support.digitizers import encoded, noise
from tests.support.needs import REPOSITORY


def test_each_protocol_has_an_entry_point_and_describes_its_options():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    assert set(project["entry-points"][ENTRY_POINT_GROUP]) == set(protocols())
    assert all(field.description for each in protocols().values() for field in each.options_model.model_fields.values())


def test_a_new_protocol_is_one_file_and_one_entry_point(tmp_path, monkeypatch):
    (tmp_path / "homebrew.py").write_text(
        "import dataclasses\nfrom firmware_bridge.protocols import dataq\n"
        "PROTOCOL = dataclasses.replace(dataq.PROTOCOL, name='homebrew')\n"
    )
    metadata = tmp_path / "homebrew-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Name: homebrew\nVersion: 1\n")
    entries = f"[{ENTRY_POINT_GROUP}]\nhomebrew = homebrew:PROTOCOL\nbroken = no_such_module:PROTOCOL\n"
    (metadata / "entry_points.txt").write_text(entries)
    monkeypatch.syspath_prepend(tmp_path)
    assert protocols()["homebrew"].name == "homebrew"
    assert "broken" not in protocols()
    with pytest.raises(ProtocolError, match="does not load"):
        protocol("broken")


def test_options_from_a_command_line():
    options = protocol("frame12").parse_options(["sync=55", "bits = 16", "checksum=none", "checksum_covers_sync=true"])
    assert (options.sync, options.bits, options.checksum, options.checksum_covers_sync) == ("55", 16, "none", True)
    assert protocol("frame12").clip_counts(options) == 32767
    assert protocol("gcf").parse_options(["streams=6018Z2,6018N2"]).streams == ["6018Z2", "6018N2"]


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (["chanels=3"], "no option 'chanels'; its options are sync, channels"),
        (["channels"], "KEY=VALUE"),
        (["channels=three"], "channels = 'three'"),
        (["sync=XYZ"], "hexadecimal"),
        (["bits=24", "word_bits=16"], "raise word_bits"),
    ],
)
def test_bad_options_name_the_key_and_the_remedy(pairs, message):
    with pytest.raises(ProtocolError, match=message):
        protocol("frame12").parse_options(pairs)


@pytest.mark.parametrize("name", protocols())
@pytest.mark.parametrize("bits", [1, 12])
def test_each_protocol_is_recognised_from_the_middle_of_its_stream(name, bits):
    data = encoded(name, noise(min(3, protocol(name).max_channels), 300, bits))
    assert recognise(data[41:-7]).protocol.name == name


def test_lines_whose_bytes_alternate_like_dataq_are_still_lines():
    assert recognise(b"12\r\n" * 100).protocol.name == "ascii"


def test_noise_is_not_recognised():
    random = np.random.default_rng(0)
    wrong_baud = random.choice(np.array([0, 0x80, 0xC0, 0xE0, 0xF8, 0xFE, 0xFF], np.uint8), 3000).tobytes()
    for data in [b"", bytes(3000), wrong_baud, b"login: " * 300, *(random.bytes(size) for size in range(60, 900, 40))]:
        assert recognise(data) is None


@pytest.mark.parametrize(
    "options",
    [
        {"channels": 6},
        {"channels": 1},
        {"bits": 24},
        {"sync": "7E", "bits": 16, "byte_order": "little", "counter_bytes": 1, "checksum": "crc16-modbus"},
        {"sync": "AA 55", "channels": 4, "coding": "offset-binary", "counter_bytes": 0, "checksum": "sum8"},
    ],
)
def test_other_frame12_layouts_are_worked_out(options):
    counts = noise(options.get("channels", 3), 400, bits=5)
    found = recognise(encoded("frame12", counts, options=options)[5:])
    assert (found.protocol.name, found.options, found.guessed) == ("frame12", options, True)
