"""How fast tables are read and written, and how much memory an archive takes: python -m bench.files"""

import csv
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import obspy

from bench.report import figure, shared_data
from stationd.formats.columns import EVENT_ID, KILOMETRES, STATION, WOOD_ANDERSON_AMPLITUDE, Column
from stationd.formats.output_folder import write_output
from stationd.formats.picks import read_picks
from stationd.formats.table import read_table
from stationd.model.event import Arrival, Catalogue, Event, Origin

_READ_ARCHIVE = """
import pathlib, re, sys
from stationd.formats.waveforms import open_waveforms
source = open_waveforms([sys.argv[1]])
samples = sum(block.sample_count for sensor in source.sensors for block in source.blocks(sensor.sensor_id))
print(samples, re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""


def cpu_s(work: Callable[[], object]) -> float:
    """The best of three."""
    times_s = []
    for _ in range(3):
        started = time.process_time()
        work()
        times_s.append(time.process_time() - started)
    return min(times_s)


def plain_csv(path: Path) -> str:
    """The standard library's reader, which converts and checks nothing."""
    return f"csv.DictReader {cpu_s(lambda: list(csv.DictReader(path.read_text().splitlines()))):.2f} s"


def tables(folder: Path) -> None:
    italy = shared_data("picks/italy/picks.csv")
    figure("85,289 real picks read, CPU s", cpu_s(lambda: read_picks(italy)), at_most=1, peer=plain_csv(italy))

    readings = folder / "readings.csv"
    values = np.random.default_rng(0).uniform(1, 300, (345_000, 2))
    rows = (f"{i // 5},IR.S{i % 8},{distance:.3f},{amplitude:.5f}\n" for i, (distance, amplitude) in enumerate(values))
    readings.write_text("event_id,station,hypocentral_km,amplitude_mm\n" + "".join(rows))

    def read_readings() -> object:
        columns = [EVENT_ID, STATION, Column("hypocentral_km", units=KILOMETRES), WOOD_ANDERSON_AMPLITUDE]
        table = read_table(readings, columns)
        return table.texts("event_id"), table.stations(), table.numbers("hypocentral_km"), table.numbers("amplitude_mm")

    figure("345,000 simulated readings read, CPU s", cpu_s(read_readings), at_most=1, peer=plain_csv(readings))

    picks = read_picks(italy).picks
    events = []
    for first in range(0, 60_000, 40):
        arrivals = tuple(Arrival(pick, pick.phase, 0.1, 1.0, 10.0, 20.0) for pick in picks[first : first + 40])
        events.append(Event(str(first), Origin(picks[first].time_ns, 42.8, 13.2, 5.0, arrivals=arrivals)))
    catalogue = Catalogue(tuple(events), picks[60_000:])
    figure("those picks and 1,500 events written, CPU s", cpu_s(lambda: write_output(folder, catalogue)), at_most=2)


def archive_peak_mb(folder: Path, days: int) -> float:
    """Of a process that reads every sample of a simulated 100 Hz channel."""
    folder.mkdir()
    samples = np.random.default_rng(0).integers(-20, 20, 8_640_000, dtype=np.int32)
    for day in range(days):
        start = obspy.UTCDateTime(2024, 1, 1 + day)
        trace = obspy.Trace(samples, {"station": "TBZ", "channel": "EHZ", "sampling_rate": 100, "starttime": start})
        trace.write(folder / f"{day}.mseed", format="MSEED", reclen=512)
    read, peak_kb = map(int, subprocess.check_output([sys.executable, "-c", _READ_ARCHIVE, folder]).split())
    if read != days * len(samples):
        sys.exit(f"only {read} samples of {days} days were read")
    return peak_kb / 1000


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tables(folder)
        day_mb, month_mb = archive_peak_mb(folder / "day", 1), archive_peak_mb(folder / "month", 30)
        peer = f"{month_mb:.0f} MB against {day_mb:.0f} MB"
        figure("peak memory, 30 days of archive over 1 day", month_mb / day_mb, at_most=1.1, peer=peer)


if __name__ == "__main__":
    main()
