from pydantic import TypeAdapter

from stationd.model.health import DigitizerHealth, Fault, Health
from stationd.model.settings.site import HealthSettings
from stationd.model.waveform import ClockStatus
from stationd.site.reporting import Reporter, write_health_file

LOST = Fault("gps_lost", "warning", "No fix.")


def report_times(faults_at, length_s, locks_at_s=0):
    """When reports are sent, given the faults at each time."""
    sent, now_s = [], 0

    def look(_read_channels):
        clock = ClockStatus("nmea", "locked" if now_s >= locks_at_s else "unlocked", None)
        return Health(0, "1", now_s, (DigitizerHealth("main", True, clock),), faults=faults_at(now_s))

    reporter = Reporter(HealthSettings(), look, sent.append, lambda health: None)
    while now_s < length_s:
        reporter.tick(now_s)
        now_s += 1
    return [health.uptime_s for health in sent]


def test_reports_go_at_the_interval_and_when_a_fault_starts_or_clears():
    assert report_times(lambda now_s: (LOST,) * (20 <= now_s < 80), 130) == [2, 20, 62, 80, 122]


def test_the_hub_hears_of_the_first_lock_at_once():
    assert report_times(lambda now_s: (), 70, locks_at_s=5) == [2, 5, 62]


def test_a_flapping_fault_cannot_flood_the_link():
    assert len(report_times(lambda now_s: (LOST,) * (now_s % 2), 3600)) <= 2 * 60 + 10


def test_the_health_file_is_rewritten_in_place(tmp_path):
    path, short = tmp_path / "health.json", Health(0, "1", 2.0)
    write_health_file(tmp_path, Health(0, "1", 1.0, faults=(Fault("long", "warning", "x" * 2000),) * 3))
    with path.open("rb") as same_file:
        write_health_file(tmp_path, short)
        assert TypeAdapter(Health).validate_json(same_file.read()) == short
