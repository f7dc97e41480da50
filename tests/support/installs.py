"""Checks of an installed stationd, made from outside the checkout through its command."""

import json
import re
import subprocess
from urllib.request import urlopen

from tests.support.brokers import Process, free_port
from tests.support.digitizers import encoded, noise
from tests.support.needs import REPOSITORY
from tests.support.waiting import wait_for

_CONSOLE = REPOSITORY / "stationd/web/console"


def run(*arguments, folder=None):
    done = subprocess.run(list(map(str, arguments)), cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wait_until_logged(process, words):
    wait_for(lambda: words in process.log or not process.running, repr(words))
    assert process.running, process.log


def check_site_commands(stationd, folder):
    run(*stationd, "init", "--units", folder=folder)
    for name in ("site.toml", "hub.toml", "stations.csv", "model.csv"):
        assert (folder / name).stat().st_size > 0
    for name in ("stationd-site@.service", "stationd-hub.service"):
        assert "ExecStart=" in (folder / "systemd" / name).read_text()
    assert "HNZ" in run(*stationd, "site", "--check", "site.toml", folder=folder)
    (folder / "capture").write_bytes(encoded("frame12", noise(3, 400)))
    decoding = ("decode", "capture", "--protocol", "frame12", "--out", "capture.mseed", "--json")
    assert [each["samples"] for each in json.loads(run(*stationd, *decoding, folder=folder))["channels"]] == [400] * 3


def check_magnitude_tables(stationd, folder):
    """mb needs the built-in table, and the report its template."""
    rows = "event_id,station,distance_deg,depth_km,amplitude_nm,period_s\none,A,50,15,100,1\n"
    (folder / "readings.csv").write_text(rows)
    printed = run(*stationd, "magnitude", "readings.csv", "--json", "--report", "report.html", folder=folder)
    assert 5.4 < json.loads(printed)["events"][0]["magnitudes"]["mb"]["value"] < 6.0
    assert "<html" in (folder / "report.html").read_text()


def check_console(stationd, folder):
    """A hub serves its first page, every file of the console, and those of Leaflet that they name."""
    port = free_port()
    ports = {"web": port, "embedded_broker": free_port(), "seedlink": free_port()}
    (folder / "served.toml").write_text("".join(f"[{table}]\nport = {number}\n" for table, number in ports.items()))

    sources = "".join(path.read_text() for name in ("templates", "static") for path in (_CONSOLE / name).iterdir())
    leaflet = {f"/static/{name}" for name in re.findall(r"leaflet/[\w.-]+", sources)}
    own = {f"/static/{path.name}" for path in (_CONSOLE / "static").iterdir()}
    assert leaflet

    def get(path):
        with urlopen(f"http://127.0.0.1:{port}{path}", timeout=60) as response:
            return response.read().decode()

    with Process([*stationd, "hub", folder / "served.toml"], folder / "hub.log") as hub:
        wait_until_logged(hub, "the hub is up")
        assert "static/page.css" in get("/")
        assert all(map(get, leaflet | own))
