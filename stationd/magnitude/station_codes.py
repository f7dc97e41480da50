"""Finding a station in a table that may spell it `NET.STA` or `STA`, in any letter case."""

from collections.abc import Mapping
from typing import Generic, TypeVar

from stationd.model.station import split_code

T = TypeVar("T")


def same_station(first: str, second: str) -> bool:
    (first_network, first_name), (second_network, second_name) = split_code(first.upper()), split_code(second.upper())
    return first_name == second_name and (first_network == second_network or not first_network or not second_network)


class ByStation(Generic[T]):
    """A table by station. An exact match wins; a loose one counts if it is the only one."""

    def __init__(self, values: Mapping[str, T]) -> None:
        self._exact = {code.upper(): value for code, value in values.items()}
        self._by_name: dict[str, list[str]] = {}
        for code in self._exact:
            self._by_name.setdefault(split_code(code)[1], []).append(code)

    def get(self, station: str) -> T | None:
        if not self._exact:
            return None
        station = station.upper()
        if station in self._exact:
            return self._exact[station]
        fitting = [code for code in self._by_name.get(split_code(station)[1], ()) if same_station(code, station)]
        return self._exact[fitting[0]] if len(fitting) == 1 else None
