"""What every table of a settings file has in common."""

from datetime import date, datetime, time
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo

from stationd.model.times import from_datetime, parse_time


class Settings(BaseModel):
    """Unknown keys are refused: a misspelt one must not pass for a default."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


def _beside_settings_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


def _time_ns(value: object) -> object:
    if isinstance(value, datetime):
        return from_datetime(value)
    if isinstance(value, date):
        return from_datetime(datetime.combine(value, time()))
    return parse_time(value) if isinstance(value, str) else value


# Relative to the settings file, which the loader passes as the context's "folder".
SettingsPath = Annotated[Path, AfterValidator(_beside_settings_file)]
# A TOML date, date-time or ISO 8601 string, UTC unless it says otherwise, held as nanoseconds.
SettingsTime = Annotated[int, BeforeValidator(_time_ns)]
