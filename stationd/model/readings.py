"""What was read from records, before any scale is applied."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Reading:
    """One sensor's reading of one event for one scale (`type`), as its stated response gives it.

    ML takes `amplitude_mm` (Wood-Anderson, zero to peak), Md `duration_s`, MN `velocity_um_s` (peak to peak), and
    mb and Ms `displacement_nm` (zero to peak) with `period_s`. Where that is None, the flags say why.
    """

    type: str
    station: str
    epicentral_km: float
    hypocentral_km: float
    location: str = ""
    channel: str = ""
    amplitude_mm: float | None = None
    channel_amplitudes_mm: tuple[tuple[str, float], ...] = ()
    duration_s: float | None = None
    duration_factor: float = 1.0
    velocity_um_s: float | None = None
    displacement_nm: float | None = None
    period_s: float | None = None
    depth_km: float | None = None
    window_ns: tuple[int, int] | None = None
    gain_epoch_ns: int | None = None
    flags: tuple[str, ...] = ()


def sensor_label(location: str, channel: str) -> str:
    """What tells a site's sensors apart, such as `00.EH`; empty where nothing does."""
    return f"{location}.{channel[:2]}" if location or channel else ""
