"""Published scales, with the stations they were fitted on."""

from dataclasses import astuple
from statistics import fmean

from stationd.model.calibration import DurationFormula, LocalScale, Relation
from stationd.model.station import Station

# The study gives no elevations.
TABRIZ_STATIONS = (
    Station("AZR", 37.6772, 45.9828, name="Azarshahr"),
    Station("BST", 37.7004, 46.8889, name="Bostanabad"),
    Station("HSH", 37.3053, 47.2636, name="Hashtrud"),
    Station("HRS", 38.3173, 47.0433, name="Heris"),
    Station("MRD", 38.7133, 45.7030, name="Marand"),
    Station("SRB", 37.8230, 47.6680, name="Sarab"),
    Station("SHB", 38.2833, 45.6166, name="Shabestar"),
    Station("TBZ", 38.2348, 46.1499, name="Tabriz"),
)
TABRIZ_CORRECTIONS = {
    "AZR": -0.2876,
    "BST": 0.3958,
    "HSH": 0.0073,
    "HRS": 0.0199,
    "MRD": -0.3334,
    "SRB": -0.0051,
    "SHB": -0.0473,
    "TBZ": 0.2503,
}

LOCAL_SCALES = {
    "hutton-boore": LocalScale("Hutton-Boore", 1.11, 0.00189, (0.0, 1000.0)),
    "nw-iran": LocalScale("north-west Iran", 1.4050, 0.0019, (2.0, 600.0), corrections=TABRIZ_CORRECTIONS),
    "nw-iran-rezaei": LocalScale(
        "north-west Iran (Rezaei)", 1.4437, 0.0015, (2.0, 600.0), corrections=TABRIZ_CORRECTIONS
    ),
}

# Zhang and Ren, for codas that end at a double amplitude of 2 mm on the record.
GANSU_STATIONS = {
    "Jingtai": DurationFormula(-0.496, 1.976, 0.00038, -0.619, 2.09),
    "Yanchi": DurationFormula(-0.726, 1.987, 0.00109, -1.117, 2.347),
    "Yongdeng": DurationFormula(-0.631, 1.841, 0.00085, -0.894, 2.09),
    "Minxian": DurationFormula(-0.063, 1.636, 0.0013, -0.688, 2.156),
    "Linxia": DurationFormula(-0.575, 1.904, 0.0015, -1.176, 2.428),
    "Wenxian": DurationFormula(-0.869, 2.009, 0.0010, -1.368, 2.371),
    "Lanzhou": DurationFormula(0.081, 1.558, 0.0013, -0.077, 1.809),
    "Jiutiaoling": DurationFormula(-0.027, 1.665, 0.0006, -0.257, 1.86),
    "Hongyashan": DurationFormula(-0.041, 1.793, 0.0005, -0.170, 1.923),
    "Shigang": DurationFormula(0.116, 1.425, 0.0009, -0.534, 1.892),
    "Laoyeshan": DurationFormula(-0.018, 1.463, 0.0012, -0.976, 2.11),
}
# Md is linear in its coefficients, so their means give the mean of the eleven stations' magnitudes.
GANSU_NETWORK = DurationFormula(*map(fmean, zip(*map(astuple, GANSU_STATIONS.values()), strict=True)))

_SOUTHERN_IRAN = "Rashedzadeh, Rahimi and Fiouz, southern Iran"
# South, north, west and east.
SOUTHERN_IRAN_BOX = (25.95, 31.71, 49.6, 53.2)
IRANIAN_RELATIONS = (
    Relation("mb", "Mw", 1.135, -0.593, _SOUTHERN_IRAN),
    Relation("Ms", "Mw", 0.655, 2.126, _SOUTHERN_IRAN),
    Relation("mb", "Ms", 1.608, -3.276, _SOUTHERN_IRAN),
    Relation("mb", "ML", 1.122, -0.662, _SOUTHERN_IRAN),
    Relation("ML", "MN", 0.9177, 0.6159, "Tabriz network", source_range=(1.0, 6.2)),
)
