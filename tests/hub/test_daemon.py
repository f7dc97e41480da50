"""A real hub process with its embedded broker."""

import json
import socket
import subprocess
from dataclasses import replace

import pytest

from stationd.hub.store import Store
from stationd.link import topics
from stationd.link.envelope import encode
from stationd.model.messages import Header
from stationd.model.settings.broker import BrokerSettings
from tests.support.brokers import free_port
from tests.support.catalogues import full_event
from tests.support.commands import STATIOND, stationd
from tests.support.hubs import earthquake_picks, hub_process, write_hub
from tests.support.messages import Listener
from tests.support.waiting import wait_for


@pytest.fixture
def hub(tmp_path):
    settings, config = write_hub(tmp_path, monitor={"interval_s": 0.2, "min_free_mb": 0})
    process = hub_process(config)
    yield settings, config, process
    process.kill()


def test_each_version_of_an_event_is_published_and_the_commands_show_it(hub):
    settings, config, process = hub
    topic, url = topics.event("20260201-1200-1"), f"http://127.0.0.1:{settings.web.port}"
    assert "not running" not in stationd("check", "--hub", url).stdout
    wait_for(lambda: stationd("check", "--hub", url).status == 1, "the warning that no station has reported")
    with Listener(BrokerSettings(urls=(settings.embedded_broker.address.url,)), [topics.ALL_EVENTS]) as client:

        def send(first, stop):
            for sequence, pick in list(enumerate(earthquake_picks(), 1))[first:stop]:
                client.publish(*encode(Header(pick.station, "one", sequence), pick))

        def phase_counts():
            return [len(json.loads(payload)["origin"]["arrivals"]) for payload in client.payloads(topic)]

        send(0, 8)
        wait_for(lambda: 8 in phase_counts(), "the first origin")
        send(8, 12)
        wait_for(lambda: 12 in phase_counts(), "the second")
        versions = [json.loads(payload)["version"] for payload in client.payloads(topic)]
    assert versions == list(range(1, len(versions) + 1))

    assert "20260201-1200-1" in stationd("events", "--config", config).stdout
    shown = stationd("events", "20260201-1200-1", "--config", config).stdout
    assert "ML  3.00" in shown
    assert shown.count("XX.F") >= 3
    assert "20260201-1200-1" in stationd("events", "--picks", "XX.A", "--config", config).stdout
    wait_for(lambda: stationd("check", "--hub", url).status == 0, "all to be well")
    assert stationd("status", "--hub", url).stdout.count(" ok ") == 6

    assert process.stop() == 0
    assert stationd("check", "--config", config).status == 2
    unreachable = stationd("check", "--hub", url)
    assert (unreachable.status, unreachable.stdout[:16]) == (3, "STATIOND UNKNOWN")


def test_an_event_too_large_for_the_broker_goes_out_without_its_readings(hub):
    settings, event = hub[0], full_event()
    large = replace(event, status="confirmed", origin=replace(event.origin, arrivals=event.origin.arrivals[:1] * 4000))
    with Listener(BrokerSettings(urls=(settings.embedded_broker.address.url,)), [topics.ALL_EVENTS]) as client:
        with Store(settings.data_dir) as store:
            store.events.save(large)
        wait_for(lambda: client.heard, "the event")
        published = json.loads(client.heard[0][1])
    assert (published["origin"]["latitude"], published["origin"]["arrivals"]) == (event.origin.latitude, [])
    assert published["sizing"]["magnitudes"]


def test_a_second_hub_on_the_same_folder_is_refused(hub):
    second = subprocess.run([*STATIOND, "hub", hub[1]], capture_output=True, text=True, timeout=120)
    assert second.returncode == 2
    assert "another stationd" in second.stderr


@pytest.mark.parametrize("table", ["embedded_broker", "web", "seedlink"])
def test_a_port_in_use_is_named(tmp_path, table):
    port = free_port()
    _, config = write_hub(tmp_path, **{table: {"port": port}})
    with socket.create_server(("127.0.0.1", port)):
        result = subprocess.run([*STATIOND, "hub", config], capture_output=True, text=True, timeout=120)
    assert result.returncode == 2
    assert str(port) in result.stderr.splitlines()[-1]
