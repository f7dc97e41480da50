"""Settings for finding earthquakes among picks and for locating them."""

from typing import Self

from pydantic import Field, model_validator

from stationd.model.settings.base import Settings


class LocationSettings(Settings):
    """How picks become a hypocentre."""

    default_depth_km: float = Field(
        10.0, ge=-5, le=700, description="Depth below sea level given to an event whose picks do not resolve it."
    )
    max_depth_km: float = Field(200.0, ge=1, le=700, description="No event is placed deeper than this.")
    near_km: float | None = Field(
        None,
        gt=0,
        description="Stations have full weight up to this distance (Xnear). Unset, it is the largest of 50 km, "
        "twice the distance of the event's fourth nearest station, and the median distance of its stations.",
    )
    far_km: float | None = Field(
        None, gt=0, description="Stations have no weight beyond this distance (Xfar). Unset, it is three times near_km."
    )
    pick_uncertainty_s: float = Field(
        0.1, gt=0, le=10, description="Standard deviation of a P pick that states none. An S pick gets twice this."
    )
    model_error: float = Field(
        0.015, ge=0, le=0.2, description="Expected error of the velocity model, as a share of the travel time."
    )

    @model_validator(mode="after")
    def _limits_are_in_order(self) -> Self:
        if self.default_depth_km > self.max_depth_km:
            raise ValueError("default_depth_km is below max_depth_km; lower the one or raise the other")
        if self.far_km is not None and (self.near_km is None or self.far_km <= self.near_km):
            raise ValueError("far_km needs a near_km that is smaller")
        return self


class AssociationSettings(Settings):
    """How picks are grouped into events."""

    min_stations: int = Field(3, ge=3, description="Fewest stations, at different places, that make an event.")
    false_event_share: float = Field(
        0.03,
        gt=0,
        le=0.5,
        description="Largest share of events that may be chance coincidences at the current pick rates. "
        "Raise it to find smaller events, and more false ones.",
    )
    max_distance_km: float = Field(
        1000.0, ge=10, le=2000, description="Farthest that a station may be from an event and still join it."
    )
    max_clock_offset_s: float = Field(
        60.0,
        ge=0,
        le=600,
        description="How far an untimed or wrong clock may be off for the station's S-P to join an event.",
    )
