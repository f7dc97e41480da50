"""How good a hypocentre is: its errors, and how well the stations surround it."""

import math
from typing import NamedTuple

import numpy as np

from stationd.location.geiger import DEPTH, Fit, degrees_of_freedom
from stationd.location.geometry import Floats
from stationd.model.event import Ellipse

_CONFIDENCE = 0.9


class Errors(NamedTuple):
    ellipse: Ellipse
    depth_km: float
    time_s: float


def errors(fit: Fit) -> Errors:
    """Scaled by the residuals, with the F statistic for the doubt in that scale (Jordan and Sverdrup 1981)."""
    covariance = fit.covariance()
    freedom = sum(degrees_of_freedom(fit.row_count))
    stretch = freedom * ((1 - _CONFIDENCE) ** (-2 / freedom) - 1)
    (east, across), (_, north) = covariance[:2, :2].tolist()
    mean, spread = (east + north) / 2, math.hypot((north - east) / 2, across)
    ellipse = Ellipse(
        major_km=math.sqrt(stretch * (mean + spread)),
        minor_km=math.sqrt(stretch * max(mean - spread, 0.0)),
        azimuth_deg=math.degrees(math.atan2(2 * across, north - east) / 2) % 180,
    )
    return Errors(ellipse, math.sqrt(abs(covariance[DEPTH, DEPTH])), math.sqrt(abs(covariance[3, 3])))


def depth_is_resolved(fit: Fit) -> bool:
    """Whether the picks say more about depth than was assumed without them."""
    return fit.row_count > 3.5 and errors(fit).depth_km ** 2 * fit.prior.precision[DEPTH] < 0.5


def gaps(azimuths_deg: Floats) -> tuple[float, Floats]:
    """The widest angle without a station, and how much wider it would be without each of these, one a station."""
    if len(azimuths_deg) < 2:
        return 360.0, np.zeros(len(azimuths_deg))
    order = np.argsort(azimuths_deg)
    around = azimuths_deg[order]
    around = np.concatenate(([around[-1] - 360], around, [around[0] + 360]))
    gap_deg = float((around[1:] - around[:-1]).max())
    worth_deg = np.empty(len(order))
    worth_deg[order] = np.maximum(around[2:] - around[:-2] - gap_deg, 0.0)
    return gap_deg, worth_deg
