"""Waiting for other threads and processes without assuming how fast they are."""

import time


def wait_for(condition, what, timeout_s=90.0):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value
