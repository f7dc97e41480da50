"""Kill and cut a simulated network of real processes, and compare its catalogue with an undisturbed run's."""

import tempfile
from pathlib import Path

import click

from bench.report import figure
from tests.support import fault_run

SITES = 5
FAULTS_AN_EARTHQUAKE = 10


@click.command()
@click.option("--faults", default=120, show_default=True, help="How many kills and cuts.")
@click.option("--seed", default=1, show_default=True, help="Chooses the victims, the moments and the outages.")
def main(faults: int, seed: int) -> None:
    earthquakes = max(faults // FAULTS_AN_EARTHQUAKE, 1)
    with tempfile.TemporaryDirectory() as folder:
        calm = fault_run.run(Path(folder, "calm"), SITES, earthquakes)
        rough = fault_run.run(Path(folder, "rough"), SITES, earthquakes, faults, seed)
    figure("kills and cuts", rough.faults.total(), at_least=100)
    for fault in fault_run.FAULTS:
        figure(f"  {fault}", rough.faults[fault])
    figure("messages in the sites' outboxes", rough.messages)
    figure("messages lost", rough.lost, at_most=0)
    figure("messages stored more than once", rough.stored_twice, at_most=0)
    figure("picks in one run and not in the other", len(calm.picks ^ rough.picks), at_most=0)
    figure("events in the undisturbed run", len(calm.catalogue), at_least=earthquakes, at_most=earthquakes)
    differing = set(calm.catalogue) ^ set(rough.catalogue)
    figure("events whose origin or magnitudes differ in any digit", len(differing), at_most=0)


if __name__ == "__main__":
    main()
