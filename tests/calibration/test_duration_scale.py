import numpy as np
import pytest

from stationd.magnitude.published import GANSU_STATIONS, LOCAL_SCALES
from tests.support.commands import stationd
from tests.support.magnitudes import write_table
from tests.support.needs import shared_data

HEADINGS = "event_id,station,distance_km,duration_s,ml"


def calibrate(*arguments):
    return stationd("calibrate", "md", *arguments, "--json")


def gansu_rows(events=300):
    random = np.random.default_rng(0)
    for event in range(events):
        ml = random.uniform(2, 4.6)
        for station, formula in GANSU_STATIONS.items():
            km = random.uniform(20, 500)
            yield event, station, km, 10 ** ((random.normal(ml, 0.05) - formula.a - formula.c * km) / formula.b), ml


def test_calaveras(tmp_path):
    outcome = calibrate(shared_data("magnitudes/calaveras_durations.csv"), "--report", tmp_path / "r.html")
    network, cao = outcome.json()["network"], outcome.json()["stations"]["NC.CAO"]
    for fit, expected in ((network["first_pass"], (0.7945, 1.3373, 0.2065)), (network, (0.9244, 1.2656, 0.2092))):
        assert (fit["a"], fit["b"], 100 * fit["c"]) == pytest.approx(expected, abs=1e-4)
    assert (network["readings"], network["kept"]) == (3510, 2956)
    assert 0.17 <= network["scatter"] <= 0.28
    assert (cao["c"], cao["distance_dropped"]) == (0, True)
    assert "distance hardly varies" in cao["note"]
    assert "distance hardly varies" in outcome.stderr


def test_each_station_s_coefficients_are_recovered(tmp_path):
    path = write_table(tmp_path / "d.csv", HEADINGS, gansu_rows())
    stations = calibrate(path).json()["stations"]
    for station, truth in GANSU_STATIONS.items():
        fit = stations[station.upper()]
        assert (fit["a"], fit["b"], 500 * fit["c"]) == pytest.approx((truth.a, truth.b, 500 * truth.c), abs=0.06)
        assert fit["without_distance"]["scatter"] > fit["scatter"]
    assert calibrate(path, "--no-distance").json()["network"]["c"] == 0


def test_a_station_with_few_readings_borrows_the_network_s_slope(tmp_path):
    rows = list(gansu_rows(30))
    rows += [(event, "NEW", *rest) for event, _, *rest in rows[:66:11]] + [(0, "ONCE", 50, 60, rows[0][-1])]
    fits = calibrate(write_table(tmp_path / "d.csv", HEADINGS, rows)).json()
    assert (fits["stations"]["NEW"]["b"], fits["stations"]["NEW"]["b_error"]) == (fits["network"]["b"], None)
    assert fits["unfitted_stations"] == ["ONCE"]


@pytest.mark.parametrize(
    ("rows", "missing"),
    [
        (gansu_rows(3), "too few readings"),
        ([(*row[:4], 3.0) for row in gansu_rows(20)], "wider range"),
        ([(*row[:3], 60.0, row[4]) for row in gansu_rows(20)], "does not clearly grow"),
        ([(*row[:4], "") for row in gansu_rows(20)], "without an ML"),
    ],
)
def test_degenerate_readings_get_a_message_and_no_number(tmp_path, rows, missing):
    outcome = calibrate(write_table(tmp_path / "d.csv", HEADINGS, rows))
    assert (outcome.status, outcome.stdout) == (2, "")
    assert missing in outcome.stderr


def test_an_ml_of_zero_that_stands_for_none_is_not_fitted(tmp_path):
    unsized = [(f"u{number}", "Yanchi", 50, 60, 0) for number in range(20)]
    clean = calibrate(write_table(tmp_path / "a.csv", HEADINGS, gansu_rows(20)))
    outcome = calibrate(write_table(tmp_path / "b.csv", HEADINGS, [*gansu_rows(20), *unsized]))
    assert outcome.json()["network"] == clean.json()["network"]
    assert "20 values of 0 in ML as missing" in outcome.stderr


def test_without_a_column_of_ml_it_comes_from_the_amplitudes(tmp_path):
    rows = [(*row[:4], 10 ** (row[4] - LOCAL_SCALES["hutton-boore"].minus_log_a0(row[2]))) for row in gansu_rows(20)]
    stated = calibrate(write_table(tmp_path / "d.csv", HEADINGS, gansu_rows(20))).json()["network"]
    derived = calibrate(write_table(tmp_path / "a.csv", HEADINGS.replace("ml", "amplitude_mm"), rows)).json()["network"]
    assert derived["b"] == pytest.approx(stated["b"])
