"""The hub's threads. One that dies or hangs takes the process with it, for systemd to start again."""

import logging
import threading
import time
from collections.abc import Callable
from pathlib import Path

from stationd.hub.store import Store

log = logging.getLogger(__name__)

_STUCK_AFTER_S = 600.0

# Does a round of work and returns the seconds to rest.
Round = Callable[[], float]


class Worker:
    """Runs rounds on a thread with a store of its own."""

    def __init__(self, name: str, data_dir: Path, prepare: Callable[[Store], Round]) -> None:
        self._data_dir = data_dir
        self._prepare = prepare
        self._wake = threading.Event()
        self._stopping = False
        self._due_s = time.monotonic()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def check(self) -> None:
        if not self._thread.is_alive():
            raise RuntimeError(f"the {self._thread.name} thread has died")
        if time.monotonic() > self._due_s + _STUCK_AFTER_S:
            raise RuntimeError(f"the {self._thread.name} thread is stuck")

    def stop(self) -> None:
        """Work that this cuts short is still pending in the store."""
        self._stopping = True
        self._wake.set()
        self._thread.join(timeout=10.0)

    def _run(self) -> None:
        with Store(self._data_dir) as store:
            do_round = self._prepare(store)
            while not self._stopping:
                self._wake.clear()
                rest_s = do_round()
                self._due_s = time.monotonic() + rest_s
                if not self._stopping:
                    self._wake.wait(rest_s)
