"""Names for new events."""

from collections.abc import Callable

from stationd.model.times import to_datetime


def unused_id(time_ns: int, is_used: Callable[[str], object]) -> str:
    """The origin's minute and a count within it, such as `20120811-1223-1`."""
    minute = f"{to_datetime(time_ns):%Y%m%d-%H%M}"
    count = 1
    while is_used(f"{minute}-{count}"):
        count += 1
    return f"{minute}-{count}"
