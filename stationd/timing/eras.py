"""Which 1024 weeks a GPS date belongs to."""

from firmware_bridge.nmea import WEEK_ROLLOVER_NS
from stationd.model.times import NS_PER_DAY, parse_time

# No live receiver can rightly show a date before this version was written.
RELEASE_NS = parse_time("2026-01-01")


def in_era(utc_ns: int, earliest_ns: int) -> int:
    """The same moment of the week count, in the 1024 weeks that begin a day before `earliest_ns`."""
    begins_ns = earliest_ns - NS_PER_DAY
    return begins_ns + (utc_ns - begins_ns) % WEEK_ROLLOVER_NS
