"""The `[trigger]`, `[picker]` and `[coda]` tables."""

from typing import Literal, Self

from pydantic import Field, model_validator

from stationd.model.settings.base import Settings


class TriggerSettings(Settings):
    """When a site keeps a record. Picks and measurements are made whether or not it triggers."""

    level: float = Field(
        default=10.0, gt=0, le=1e10, description="Trigger when any channel passes this level, in `unit`, on 0.1-12 Hz."
    )
    unit: Literal["g", "gal", "counts"] = Field(
        default="gal", description="The unit of `level`. For g and gal the sensor's response must be known."
    )
    sta_lta: bool | None = Field(
        default=None,
        description="Also trigger by STA/LTA. Left out, it is on except for accelerometers that have a level trigger.",
    )
    sta_s: float = Field(default=1.0, ge=0.1, le=30, description="Length of the short-term average, in seconds.")
    lta_s: float = Field(default=30.0, ge=1, le=600, description="Length of the long-term average, in seconds.")
    on_ratio: float = Field(
        default=4.0, gt=1, le=1000, description="Ratio of rms amplitudes at which STA/LTA triggers."
    )
    off_ratio: float = Field(default=1.5, gt=0, le=1000, description="Ratio under which the shaking counts as over.")
    floor_counts: float = Field(
        default=0.5, gt=0, le=1e9, description="The long-term rms is never taken as less than this many counts."
    )
    pre_event_s: float = Field(default=15.36, ge=0, le=300, description="Seconds kept from before the trigger.")
    post_event_s: float = Field(default=30.0, ge=0, le=600, description="Seconds kept after the last strong motion.")
    longest_record_s: float = Field(
        default=300.0, ge=5, le=3600, description="A record ends at this length; if shaking goes on, another follows."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.off_ratio >= self.on_ratio:
            raise ValueError("off_ratio must be less than on_ratio; are the two swapped?")
        if self.sta_s >= self.lta_s:
            raise ValueError("sta_s must be less than lta_s; are the two swapped?")
        if self.longest_record_s <= self.pre_event_s:
            raise ValueError("longest_record_s must be more than pre_event_s, or a record would end before its trigger")
        return self


class PickerSettings(Settings):
    """How onsets are read. Bands and windows follow from the sample rate, and noise levels from the data."""

    threshold: float = Field(
        default=6.0,
        ge=3,
        le=100,
        description="How far an onset must stand out, in standard deviations of the noise. Raise it for fewer picks.",
    )
    longest_s_minus_p_s: float = Field(
        default=80.0, ge=0, le=200, description="How long after P to look for S, in seconds; 0 picks no S."
    )


class CodaSettings(Settings):
    """Where a coda ends. Md coefficients hold only for the rule they were fitted with."""

    rule: Literal["auto", "ground", "counts", "noise"] = Field(
        default="auto",
        description="End at a level of ground motion, of counts, or relative to the noise. "
        "auto is ground where the response is known and noise where it is not.",
    )
    magnification: float = Field(
        default=100_000.0,
        ge=1,
        le=1e8,
        description="Ground rule: the coda ends at 2 mm double amplitude on a record of this magnification.",
    )
    level_counts: float = Field(
        default=4.0, gt=0, le=1e9, description="Counts rule: the zero-to-peak level at which the coda ends."
    )
    noise_ratio: float = Field(
        default=3.0, gt=1, le=100, description="Noise rule: the coda ends at this multiple of the noise before P."
    )
