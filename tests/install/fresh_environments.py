"""The last commit, installed as docs/install.md says. It needs the package index: `make test-install` runs it."""

import csv
import json
import subprocess
import sys

import pytest

from tests.support.brokers import Process
from tests.support.installs import check_console, check_magnitude_tables, check_site_commands, run, wait_until_logged
from tests.support.needs import REPOSITORY, program
from tests.support.site_parts import write_site

pytestmark = pytest.mark.timeout(1800)


def environment(folder, *installs):
    """Returns its folder of programs."""
    run(sys.executable, "-m", "venv", folder)
    for arguments in installs:
        run(folder / "bin/pip", "install", "--quiet", *arguments)
    run(folder / "bin/stationd", "--version")
    return folder / "bin"


@pytest.fixture(autouse=True)
def away_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    run(program("git"), "clone", "--quiet", REPOSITORY, folder)
    return folder


@pytest.fixture(scope="module")
def wheel(clone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, clone)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def from_wheel(wheel, tmp_path_factory):
    return environment(tmp_path_factory.mktemp("from-wheel"), [wheel])


@pytest.fixture(scope="module")
def from_git(clone, tmp_path_factory):
    return environment(tmp_path_factory.mktemp("from-git"), [f"git+{clone.as_uri()}"])


@pytest.mark.parametrize("install", ["from_wheel", "from_git"])
def test_a_plain_install_brings_everything(install, request, tmp_path):
    programs = request.getfixturevalue(install)
    run(programs / "pip", "check")
    run(programs / "python", "-c", "import stationd; stationd.locate")
    for check in (check_site_commands, check_magnitude_tables, check_console):
        check([programs / "stationd"], tmp_path)
    assert str(programs) in (tmp_path / "systemd/stationd-hub.service").read_text()


def test_both_installs_are_the_same(from_wheel, from_git):
    """So the demo, which is slow, need run from only one."""

    def contents(programs):
        packages = next(programs.parent.glob("lib/*/site-packages"))
        paths = [path for name in ("stationd", "firmware_bridge") for path in (packages / name).rglob("*.*")]
        own = {path.relative_to(packages): path.read_bytes() for path in paths if path.suffix != ".pyc"}
        return own, run(programs / "pip", "list", "--format", "freeze")

    assert contents(from_wheel) == contents(from_git)


def test_the_demo_runs_to_its_end(from_wheel, tmp_path):
    run(from_wheel / "stationd", "demo", "--exit")
    with (tmp_path / "demo-output/events.csv").open() as file:
        assert [bool(row["ml"]) for row in csv.DictReader(file)] == [True] * 5


def test_a_lean_install_runs_a_site(clone, wheel, tmp_path):
    programs = environment(tmp_path / "lean", ["-r", clone / "requirements-site.txt"], ["--no-deps", wheel])
    installed = {each["name"].lower() for each in json.loads(run(programs / "pip", "list", "--format", "json"))}
    assert installed.isdisjoint({"obspy", "scipy", "matplotlib", "starlette", "uvicorn", "amqtt"})
    check_site_commands([programs / "stationd"], tmp_path)
    (tmp_path / "running").mkdir()
    with Process([programs / "stationd", "site", write_site(tmp_path / "running")], tmp_path / "site.log") as site:
        wait_until_logged(site, "is recording")
    refusal = subprocess.run([programs / "stationd", "hub", "hub.toml"], capture_output=True, text=True)
    assert (refusal.returncode, "a lean install leaves out" in refusal.stderr) == (2, True)
