"""What a test needs from outside the repository. Absent, the test skips; in CI it fails."""

import os
import shutil
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]
SHARED = REPOSITORY.parent / "shared"


def _missing(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def shared_data(relative):
    path = SHARED / "data" / relative
    if not path.exists():
        _missing(f"needs the real data set ../shared/data/{relative}")
    return path


def shared_tool(name):
    path = SHARED / "tools" / name
    if not path.exists():
        _missing(f"needs ../shared/tools/{name}")
    return path


def program(name):
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if not found:
        _missing(f"needs the program {name}")
    return found
