"""Distances and directions on the Earth, for one pair of points or arrays of them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

EQUATOR_KM = 6378.137
FLATTENING = 1 / 298.257223563
KM_PER_DEGREE = 111.195


def distance_and_azimuth(
    latitude: ArrayLike, longitude: ArrayLike, to_latitude: ArrayLike, to_longitude: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Kilometres on WGS84 by Lambert's formula, and degrees clockwise from north.

    Within metres of the exact geodesic at regional distances, and it takes whole arrays, which geographiclib does not.
    """
    start = np.arctan((1 - FLATTENING) * np.tan(np.radians(latitude)))
    end = np.arctan((1 - FLATTENING) * np.tan(np.radians(to_latitude)))
    turn = np.radians(np.subtract(to_longitude, longitude))
    east = np.cos(end) * np.sin(turn)
    north = np.cos(start) * np.sin(end) - np.sin(start) * np.cos(end) * np.cos(turn)
    along = np.sin(start) * np.sin(end) + np.cos(start) * np.cos(end) * np.cos(turn)
    arc = np.arctan2(np.hypot(east, north), along)

    mean, half_difference = (start + end) / 2, (end - start) / 2
    tiny = 1e-24  # keeps coincident and antipodal points finite
    x = (arc - np.sin(arc)) * (np.sin(mean) * np.cos(half_difference)) ** 2 / (np.cos(arc / 2) ** 2 + tiny)
    y = (arc + np.sin(arc)) * (np.cos(mean) * np.sin(half_difference)) ** 2 / (np.sin(arc / 2) ** 2 + tiny)
    return EQUATOR_KM * (arc - FLATTENING / 2 * (x + y)), np.degrees(np.arctan2(east, north)) % 360


def distance_km(latitude: float, longitude: float, to_latitude: float, to_longitude: float) -> float:
    return float(distance_and_azimuth(latitude, longitude, to_latitude, to_longitude)[0])
