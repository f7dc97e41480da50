"""Where the stations are, and the Earth under them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from stationd.model.fields import Finite, Label, Latitude, Longitude, TimeNs


@dataclass(frozen=True, slots=True)
class Station:
    """A place, called `NET.STA` or `STA`. Delays are added to predicted travel times."""

    code: Label
    latitude: Latitude
    longitude: Longitude
    elevation_m: Finite = 0.0
    p_delay_s: Finite = 0.0
    s_delay_s: Finite = 0.0
    name: Label = ""
    start_ns: TimeNs | None = None
    end_ns: TimeNs | None = None

    def operating_at(self, time_ns: int) -> bool:
        started = self.start_ns is None or self.start_ns <= time_ns
        return started and (self.end_ns is None or time_ns < self.end_ns)


def split_code(code: str) -> tuple[str, str]:
    """The network, which may be empty, and the station of `NET.STA` or `STA`."""
    network, dot, rest = code.partition(".")
    return (network, rest.partition(".")[0]) if dot else ("", network)


class StationList:
    """Stations that can be looked up as `NET.STA` or, where only one fits, as `STA`, in any letter case."""

    def __init__(self, stations: Iterable[Station]) -> None:
        self._by_code = {station.code.upper(): station for station in stations}
        self._by_bare_code: dict[str, list[Station]] = {}
        for code, station in self._by_code.items():
            self._by_bare_code.setdefault(split_code(code)[1], []).append(station)

    def get(self, code: str) -> Station | None:
        if found := self._by_code.get(code.upper()):
            return found
        network, bare_code = split_code(code.upper())
        fitting = [
            station
            for station in self._by_bare_code.get(bare_code, [])
            if not network or split_code(station.code.upper())[0] in ("", network)
        ]
        return fitting[0] if len(fitting) == 1 else None

    def __iter__(self) -> Iterator[Station]:
        return iter(self._by_code.values())

    def __len__(self) -> int:
        return len(self._by_code)


@dataclass(frozen=True, slots=True)
class Layer:
    top_km: float
    vp_km_s: float
    vs_km_s: float


@dataclass(frozen=True, slots=True)
class VelocityModel:
    """Flat layers from the top down. Depths are below sea level; the first layer reaches up to the stations."""

    layers: tuple[Layer, ...]


# The crust and uppermost mantle of IASP91 (Kennett and Engdahl 1991).
DEFAULT_MODEL = VelocityModel((Layer(0.0, 5.8, 3.36), Layer(20.0, 6.5, 3.75), Layer(35.0, 8.04, 4.47)))
