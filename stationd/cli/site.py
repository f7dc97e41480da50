"""`stationd site`."""

import os
import sys
from pathlib import Path

import click

from stationd.cli.output import print_table, start_logging


@click.command("site")
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Check CONFIG and list its channels, without opening a port.")
@click.option("--verbose", is_flag=True, help="Log every pick and measurement too.")
def command(config: Path, check: bool, verbose: bool) -> None:
    """Run the site daemon: read the digitizers, time and archive the samples, and send what is found to the hub.

    CONFIG is a settings file, such as `stationd init site` writes. SIGTERM or Ctrl-C stops it cleanly.
    """
    if check:
        _list_channels(config)
        return
    from stationd.site.daemon import run_site

    start_logging(verbose)
    if run_site(config):
        # A fresh interpreter under the same process id: it picks up an upgrade, and needs no service manager.
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])


def _list_channels(config: Path) -> None:
    from stationd.site.setup import load_setup

    setup = load_setup(config)
    rows = []
    for sensor, table, inputs in zip(setup.sensors, setup.settings.sensor, setup.inputs, strict=True):
        digitizer = setup.settings.digitizer_of(table).name
        for channel, position in zip(sensor.channels, inputs, strict=True):
            response = channel.epochs[-1].response if channel.epochs else None
            gain = f"{response.counts_per_unit:.6g} counts per {response.unit}" if response else "unknown"
            rows.append(
                [sensor.seed_id(channel), digitizer, position + 1, f"{sensor.rate_hz:g}", sensor.clip_counts, gain]
            )
    print_table(["channel", "digitizer", "input", "rate_hz", "clips_at", "latest gain"], rows)
