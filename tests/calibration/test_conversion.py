import numpy as np
import pytest

from stationd.calibration.conversion import fit_conversion
from tests.support.commands import stationd
from tests.support.magnitudes import hub_with, read_rows, write_table
from tests.support.needs import shared_data

HEADINGS = "event_id,time,lat,lon,mb,ms,mw,ml"


def convert(path, source="mb", *more):
    return stationd("calibrate", "convert", path, "--from", source, "--to", "mw", *more, "--json")


def homogenise(*arguments):
    return {event["event_id"]: event for event in stationd("homogenise", *arguments, "--json").json()["events"]}


def event(name, minute, second=0, latitude=28.0, **sizes):
    magnitudes = (sizes.get(scale) for scale in ("mb", "ms", "mw", "ml"))
    return name, f"2020-01-01T00:{minute:02}:{second:02}", latitude, 52.0, *magnitudes


@pytest.mark.parametrize(
    ("source", "eta", "intercept", "slope", "pairs"),
    [("mb", 1, -0.579, 1.1591, 3736), ("ms", 1, 1.9087, 0.7060, 3110), ("mb", 0.62, -1.0149, 1.2457, 3736)],
)
def test_the_isc_bulletin(source, eta, intercept, slope, pairs):
    fit = convert(shared_data("magnitudes/isc_magnitudes.csv"), source, "--eta", eta).json()
    assert (fit["intercept"], fit["slope"], fit["pairs"]) == pytest.approx((intercept, slope, pairs), abs=1e-4)


def test_the_slope_is_unbiased_and_the_errors_are_the_scatter_of_repeats():
    random, fits = np.random.default_rng(0), []
    for _ in range(400):
        truth = random.normal(5, 0.5, 150)
        x, y = random.normal(truth, 0.25), random.normal(1.2 * truth - 1, 0.15)
        fits.append(fit_conversion(x, y, "mb", "Mw", eta=0.36))
    assert np.mean([fit.slope for fit in fits]) == pytest.approx(1.2, abs=0.01)
    for name in ("slope", "intercept"):
        claimed = np.mean([getattr(fit, f"{name}_error") for fit in fits])
        assert claimed == pytest.approx(np.std([getattr(fit, name) for fit in fits]), rel=0.12)


@pytest.mark.parametrize(
    ("rows", "missing"),
    [
        ([(5, 5), (6, 6), (4, "")], "too few pairs"),
        ([(5, mw) for mw in range(3, 9)], "every mb is 5"),
        ([(4, 5), (4, 6), (5, 5), (5, 6), (6, 5), (6, 6)], "does not clearly grow"),
    ],
)
def test_degenerate_pairs_get_a_message_and_no_number(tmp_path, rows, missing):
    outcome = convert(write_table(tmp_path / "c.csv", "mb,mw", rows))
    assert (outcome.status, outcome.stdout) == (2, "")
    assert missing in outcome.stderr


@pytest.mark.parametrize("placeholder", [0, -1, 9.9])
def test_values_that_stand_for_no_magnitude_are_not_fitted(tmp_path, placeholder):
    rows = [(4.5, placeholder), *((mb, mb + 0.2) for mb in range(3, 9))]
    outcome = convert(write_table(tmp_path / "c.csv", "mb,mw", rows))
    assert outcome.json()["slope"] == pytest.approx(1)
    assert "as missing" in outcome.stderr


def test_merging_keeps_the_first_origin_and_a_measured_mw(tmp_path):
    first = [event("a", 0, mb=5.0), event("b", 1, mb=5.5), event("b again", 1, mb=5.5), event("c", 2, mb=5.8)]
    second = [event("a2", 0, 5, 28.19, mw=5.3), event("late", 1, 6, ms=4.4), event("far", 2, 0, 28.21, ms=6.1)]
    paths = [write_table(tmp_path / name, HEADINGS, rows) for name, rows in (("1.csv", first), ("2.csv", second))]
    events = homogenise(*paths, "--out", tmp_path / "out.csv")
    expected = {"a": 5.3, "b": 5.65, "late": 5.01, "c": 5.99, "far": 6.12}
    assert {name: each["mw"] for name, each in events.items()} == expected
    measured, converted = events["a"], events["b"]
    assert [measured[key] for key in ("latitude", "relation", "from_source")] == [28.0, "measured", "2.csv"]
    assert (measured["duplicates"], converted["duplicates"]) == ("2.csv:a2", "1.csv:b again")
    assert converted["relation"].startswith("Mw = -0.5930 + 1.1350 mb")
    assert (converted["mw_uncertainty"], converted["flags"]) == (0.3, "scatter_assumed")
    assert [float(row["mw"]) for row in read_rows(tmp_path / "out.csv")] == list(expected.values())
    assert stationd("homogenise", *paths, "--out", paths[0]).status == 2


def test_ml_goes_by_way_of_mb_and_no_magnitude_is_made_up(tmp_path):
    path = write_table(tmp_path / "c.csv", HEADINGS, [event("ml", 0, latitude=40.0, ml=4.948), event("none", 1)])
    events = homogenise(path)
    assert (events["ml"]["mw"], events["none"]["mw"], events["none"]["flags"]) == (5.08, None, "no_mw")
    assert events["ml"]["mw_uncertainty"] > 0.4
    assert "outside_region" in events["ml"]["flags"]


def test_applied_relations_come_before_fitted_ones_and_those_before_the_built_in(tmp_path):
    pairs = [event(minute, minute, mb=4 + minute / 10, mw=4.5 + minute / 10) for minute in range(25)]
    path = write_table(tmp_path / "c.csv", HEADINGS, [*pairs, event("x", 40, mb=5.0), event("small", 41, mb=3.0)])
    assert homogenise(path)["x"]["mw"] == 5.5
    assert homogenise(path)["small"]["flags"] == "outside_range"
    assert homogenise(path, "--relations", "iran")["x"]["mw"] == 5.08
    config = hub_with(tmp_path, [])
    convert(
        write_table(tmp_path / "p.csv", "mb,mw", [(mb, mb + 1) for mb in range(3, 9)]), "mb", "-c", config, "--apply"
    )
    assert homogenise(path, "-c", config)["x"]["mw"] == 6.0
