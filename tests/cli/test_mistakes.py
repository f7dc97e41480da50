"""What a newcomer gets wrong first: a command's name, a flag, and whose files are whose."""

import errno
import os
import tempfile
from pathlib import Path

import pytest

from stationd.hub.store import STORE_NAME, Store
from stationd.link.credential import read_credential, write_secret
from stationd.model.errors import InputError
from tests.support.commands import stationd


def denied(path, *_, **__):
    """Root is never denied, and the tests may run as root."""
    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))


def test_a_misspelt_command_is_told_the_nearest():
    outcome = stationd("enroll", "IR.TBZ")
    assert (outcome.status, outcome.stderr) == (2, "stationd: No such command 'enroll'. Did you mean 'enrol'?\n")


def test_a_wrong_flag_is_not_a_critical_network_to_nagios():
    assert (stationd("check", "--staton", "XX.A").status, stationd("status", "--staton", "XX.A").status) == (3, 2)


def test_a_store_that_cannot_be_opened_is_no_traceback(tmp_path):
    (tmp_path / STORE_NAME).mkdir()
    with pytest.raises(InputError, match=r"cannot be opened .* the hub's user, who must own it"):
        Store(tmp_path, create=True)


@pytest.mark.parametrize("command", ["status", "check"])
def test_another_users_hub_names_the_remedy(command, tmp_path, monkeypatch):
    (tmp_path / "hub.toml").write_text('data_dir = "data"')
    monkeypatch.setattr(Store, "__init__", lambda _, data_dir, create: denied(data_dir))
    outcome = stationd(command, "--config", tmp_path)
    assert f"{tmp_path / 'data'}: Permission denied; run this as its owner" in outcome.stdout + outcome.stderr


def test_another_users_credential_names_the_remedy(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match="give it to the daemon's user with chown"):
        patch.setattr(Path, "open", denied)
        read_credential(tmp_path / "XX.A.credential")


def test_a_secret_that_cannot_be_written_names_its_folder(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(PermissionError) as caught:
        patch.setattr(tempfile, "mkstemp", lambda dir, prefix: denied(dir / f"{prefix}x1y2"))
        write_secret(tmp_path / "XX.A.credential", b"")
    assert caught.value.filename == str(tmp_path)
