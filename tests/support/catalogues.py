"""A made-up event that uses every part of the records, for the writers and readers."""

from stationd.model.event import Arrival, Ellipse, Event, Magnitude, Origin, Sizing, StationMagnitude
from stationd.model.pick import Pick
from stationd.model.times import parse_time, to_ns

# Just before midnight, so that the picks fall on the next day.
ORIGIN_NS = parse_time("2024-02-29T23:59:57.123Z")


def pick(station, phase, after_s, **more):
    return Pick(station, phase, ORIGIN_NS + to_ns(after_s), **{"channel": "EHZ", **more})


def full_event(event_id="20240229-2359-1", **more):
    arrivals = (
        Arrival(pick("IR.TBZ", "P", 4.25, polarity="up", uncertainty_s=0.02), "P", 0.05, 1.0, 24.5, 120.0),
        Arrival(pick("IR.TBZ", "P", 7.5), "S", -0.1, 0.5, 24.5, 120.0),
        Arrival(pick("IR.AZR", "P", 26.0, timed=False), "P", 0.0, 1.0, 36.0, 240.0, "s-p"),
        Arrival(pick("IR.AZR", "S", 30.5, timed=False), "S", 0.02, 1.0, 36.0, 240.0, "s-p"),
    )
    origin = Origin(
        ORIGIN_NS,
        38.12345,
        46.54321,
        9.5,
        rms_s=0.08,
        gap_deg=140.0,
        ellipse=Ellipse(2.5, 1.25, 30.0),
        depth_error_km=1.5,
        arrivals=arrivals,
        absorbed=(pick("IR.TBZ", "S", 12.0),),
    )
    channels = (("EHN", 2.0), ("EHE", 8.0))
    readings = (
        StationMagnitude("ML", "IR.TBZ", 2.8, True, 24.5, 26.3, amplitude_mm=4.0, channel_amplitudes_mm=channels),
        StationMagnitude("ML", "IR.AZR", 2.1, False, 36.0, 37.2, channel="EHZ", amplitude_mm=1.0, flags=("clipped",)),
        StationMagnitude("Md", "IR.TBZ", 2.6, True, 24.5, 26.3, duration_s=41.0),
    )
    sizing = Sizing((Magnitude("Md", 2.6, None, 1), Magnitude("ML", 2.8, 0.2, 1)), readings, "ML")
    return Event(event_id, origin, sizing, **more)
