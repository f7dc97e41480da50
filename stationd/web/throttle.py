"""A limit on failed attempts to sign in."""

import threading
from collections import deque
from typing import NamedTuple

WINDOW_S = 300.0
# The limit for a name alone is high, so that one guesser cannot lock its owner out.
FROM_ADDRESS_FOR_NAME, FROM_ADDRESS, FOR_NAME = 5, 20, 100
# Hashing is slow, so no more than this can fail in one window; beyond it the oldest are forgotten.
_REMEMBERED = 10_000


class Attempt(NamedTuple):
    time_s: float
    address: str
    name: str


class Throttle:
    """An attempt counts as failed from its start until it is forgiven, so many at once gain nothing."""

    def __init__(self) -> None:
        self._attempts: deque[Attempt] = deque(maxlen=_REMEMBERED)
        self._lock = threading.Lock()

    def admit(self, attempt: Attempt) -> float:
        """Seconds to wait before trying again, or 0 if the attempt may go ahead."""
        with self._lock:
            while self._attempts and self._attempts[0].time_s <= attempt.time_s - WINDOW_S:
                self._attempts.popleft()
            from_address = [each for each in self._attempts if each.address == attempt.address]
            for_name = [each for each in self._attempts if each.name == attempt.name]
            both = [each for each in from_address if each.name == attempt.name]
            for earlier, limit in ((both, FROM_ADDRESS_FOR_NAME), (from_address, FROM_ADDRESS), (for_name, FOR_NAME)):
                if len(earlier) >= limit:
                    return earlier[-limit].time_s + WINDOW_S - attempt.time_s
            self._attempts.append(attempt)
            return 0.0

    def forgive(self, attempt: Attempt) -> None:
        with self._lock:
            kept = [each for each in self._attempts if (each.address, each.name) != (attempt.address, attempt.name)]
            self._attempts = deque(kept, maxlen=_REMEMBERED)
