"""The names that `stationd` itself offers. Each is a promise: see docs/promises.md before adding one."""

from stationd.api.catalogue import Catalogue, read_catalogue
from stationd.api.decoding import Decoded, DecodedChannel, decode
from stationd.api.detecting import Detections, detect
from stationd.api.inputs import Picks, Stations, read_picks, read_stations
from stationd.api.locating import associate, locate
from stationd.api.sizing import Magnitudes, calibrate, magnitudes
from stationd.model.errors import InputError, StationdError
from stationd.model.event import Event
from stationd.model.pick import Pick
from stationd.model.station import Layer, Station
from stationd.model.times import format_time, parse_time

__all__ = [
    "Catalogue",
    "Decoded",
    "DecodedChannel",
    "Detections",
    "Event",
    "InputError",
    "Layer",
    "Magnitudes",
    "Pick",
    "Picks",
    "Station",
    "StationdError",
    "Stations",
    "associate",
    "calibrate",
    "decode",
    "detect",
    "format_time",
    "locate",
    "magnitudes",
    "parse_time",
    "read_catalogue",
    "read_picks",
    "read_stations",
]
