"""What was released stays, and what is new is recorded."""

import pytest

from tests.compatibility.surface import OPTIONAL, broken, present, released


@pytest.fixture(scope="module")
def offered():
    return present()


def test_nothing_released_is_removed_or_renamed(offered):
    assert broken(released(), offered) == [], "others rely on these: see docs/promises.md"


def test_what_is_new_is_in_the_snapshot(offered):
    assert sorted(offered - released()) == [], "to promise these, run: python -m tests.compatibility.surface"


def test_a_rename_or_a_new_demand_counts_as_broken():
    promised = {"--out", "--rate", f"--model{OPTIONAL}"}
    assert broken(promised, {f"--out{OPTIONAL}", "--rate-hz", "--model"}) == [f"--model{OPTIONAL}", "--rate"]
