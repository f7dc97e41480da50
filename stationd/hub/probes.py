"""Asking each site the time, to check its clock without trusting its own report."""

import secrets

from stationd.hub.inbox import Delivery
from stationd.hub.tables.stations import ProbeResult
from stationd.model.messages import ClockProbe
from stationd.model.times import NS_PER_S


class Prober:
    def __init__(self) -> None:
        self._asked: dict[str, tuple[str, int]] = {}

    def ask(self, station: str, monotonic_ns: int) -> ClockProbe:
        probe = ClockProbe(secrets.token_hex(6))
        self._asked[station] = (probe.probe_id, monotonic_ns)
        return probe

    def judge(self, station: str, answer: ClockProbe, delivery: Delivery) -> ProbeResult | None:
        """The site read its clock at some moment of the round trip; the middle is the best guess."""
        probe_id, asked_ns = self._asked.get(station, ("", 0))
        if answer.probe_id != probe_id or answer.site_time_ns is None:
            return None
        round_trip_ns = delivery.monotonic_ns - asked_ns
        offset_ns = answer.site_time_ns - (delivery.received_ns - round_trip_ns // 2)
        return ProbeResult(offset_ns / NS_PER_S, round_trip_ns / NS_PER_S, delivery.received_ns)
