import pytest
from argon2 import PasswordHasher, profiles

from stationd.web import passwords
from tests.support.console import populate, served


@pytest.fixture
def bare_hub(tmp_path):
    with served(tmp_path) as hub:
        yield hub


@pytest.fixture
def busy_hub(bare_hub, monkeypatch):
    # The real strength is tested once, in test_logins.py.
    monkeypatch.setattr(passwords, "_HASHER", PasswordHasher.from_parameters(profiles.CHEAPEST))
    return populate(bare_hub)
