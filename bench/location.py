"""Location: a real bulletin, real picks with shifted clocks, and the ellipse in simulation."""

import contextlib
import math
import random
import statistics
import tempfile
import time
from pathlib import Path

from bench.report import figure, score, shared_data
from bench.simulated_picks import World, apart_km, with_clocks
from stationd.formats.output_folder import write_output
from stationd.formats.picks import read_picks
from stationd.formats.stations import read_stations
from stationd.formats.velocity_model import read_model
from stationd.location.locator import Locator
from stationd.location.steady_clocks import with_steady_clocks
from stationd.model.errors import InputError
from stationd.model.event import Catalogue, Event, Origin
from stationd.model.geodesy import distance_and_azimuth
from stationd.model.pick import Phase, Pick


def grouped_picks(path: Path) -> dict[str, list[Pick]]:
    pick_file = read_picks(path)
    groups: dict[str, list[Pick]] = {}
    for event_id, pick in zip(pick_file.event_ids, pick_file.picks, strict=True):
        groups.setdefault(event_id, []).append(pick)
    return groups


def calaveras() -> None:
    data_set = shared_data("picks/calaveras")
    groups = grouped_picks(data_set / "picks.csv")
    stations, model = read_stations(data_set / "stations_with_delays.csv"), read_model(data_set / "model.csv")
    started_s = time.process_time()
    locator = Locator(stations, model)
    origins = with_steady_clocks(locator, [locator.locate(picks) for picks in groups.values()])
    events = tuple(map(Event, groups, origins))
    each_ms = 1000 * (time.process_time() - started_s) / len(events)
    with tempfile.TemporaryDirectory() as output:
        write_output(Path(output), Catalogue(events), quakeml=False)
        figures = score(data_set, Path(output))
    figure("calaveras: events located, of 308", figures["n_events_matched"], at_least=308)
    figure("calaveras: median km from the bulletin", figures["epicentre_median_km"], at_most=0.15)
    figure("calaveras: 90% within, km", figures["epicentre_p90_km"], at_most=0.35)
    figure("calaveras: CPU ms an event, tables included", each_ms, at_most=10)


def median_move_km(locator: Locator, groups: list[list[Pick]], seed: int, timed: bool) -> float:
    """With a third of the stations' clocks shifted by 5 to 60 s. An event that is lost has moved without limit."""
    generator = random.Random(seed)
    codes = sorted({pick.station for picks in groups for pick in picks})
    shifted = generator.sample(codes, round(len(codes) / 3))
    offsets_s = {code: generator.choice((-1, 1)) * generator.uniform(5, 60) for code in shifted}
    before, after = [], []
    for picks in groups:
        with contextlib.suppress(InputError):
            after.append(locator.locate(with_clocks(picks, offsets_s, timed)))
            before.append(locator.locate(picks))
    moves_km = [apart_km(*pair) for pair in zip(before, with_steady_clocks(locator, after), strict=True)]
    return statistics.median(moves_km + [math.inf] * (len(groups) - len(moves_km)))


def alpine_clocks() -> None:
    data_set = shared_data("waveforms/alpine")
    locator = Locator(read_stations(data_set / "stations.xml"), read_model(data_set / "model.csv"))
    groups = list(grouped_picks(data_set / "reference" / "picks.csv").values())
    for marking, timed in (("marked untimed", False), ("unmarked", True)):
        moves_km = [median_move_km(locator, groups, seed, timed) for seed in range(40)]
        name = f"alpine, a third of clocks off, {marking}"
        figure(f"{name}: median move, km", statistics.median(moves_km), at_most=1)
        figure(f"{name}: worst of 40 draws", max(moves_km))
        figure(f"{name}: draws over 1 km", sum(move_km > 1 for move_km in moves_km))


def holds(origin: Origin, truth: Origin) -> bool:
    assert origin.ellipse
    away_km, azimuth_deg = distance_and_azimuth(origin.latitude, origin.longitude, truth.latitude, truth.longitude)
    angle = math.radians(azimuth_deg - origin.ellipse.azimuth_deg)
    along, across = math.cos(angle) / origin.ellipse.major_km, math.sin(angle) / origin.ellipse.minor_km
    return bool(away_km * math.hypot(along, across) <= 1)


def coverage(count: int, radius_km: float, phases: tuple[Phase, ...], error_s: float, trials: int = 1000) -> float:
    world = World().spread_stations(count, radius_km, highest_m=1500)
    locator = Locator(world.station_list)
    quakes = [world.random_quake(radius_km) for _ in range(trials)]
    return statistics.fmean(holds(locator.locate(world.picks(q, phases, error_s=error_s)), q) for q in quakes)


def ellipses() -> None:
    cases: tuple[tuple[int, float, tuple[Phase, ...], float], ...] = (
        (8, 100, ("P", "S"), 0.1),
        (8, 30, ("P", "S"), 0.03),
        (5, 30, ("P", "S"), 0.2),
        (12, 50, ("P",), 0.1),
        (25, 60, ("P", "S"), 0.05),
    )
    for count, radius_km, phases, error_s in cases:
        name = f"simulated 90% ellipse: {count} stations in {radius_km} km, {'+'.join(phases)}, {error_s} s"
        figure(name, coverage(count, radius_km, phases, error_s), at_least=0.85, at_most=0.95)


def main() -> None:
    calaveras()
    alpine_clocks()
    ellipses()


if __name__ == "__main__":
    main()
