"""Making what was written survive a power cut."""

import os
from pathlib import Path

from stationd.formats.files import write_atomically


def sync_path(path: Path) -> None:
    """Force a file's content, or a folder's list of names, to disk. One that has been deleted needs nothing."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_durably(path: Path, content: bytes) -> None:
    write_atomically(path, content)
    sync_path(path)
    sync_path(path.parent)
