"""Records as the API gives them. JavaScript's numbers cannot hold nanoseconds, so times become ISO 8601."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from starlette.responses import Response

from stationd.model.pick import Pick
from stationd.model.times import format_time


def plain(value: Any) -> Any:
    """A field `time_ns` becomes `time`, a pick gains its `pick_id`, and what is not finite becomes null."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, np.ndarray):
        return np.ma.masked_invalid(value).tolist()
    if isinstance(value, Pick):
        return {"pick_id": value.pick_id} | plain(fields_of(value))
    if is_dataclass(value):
        return plain(fields_of(value))
    if isinstance(value, Mapping):
        return dict(_entry(name, item) for name, item in value.items())
    return [plain(item) for item in value]


def fields_of(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def json_response(value: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(json.dumps(plain(value), separators=(",", ":")), status, headers, "application/json")


def _entry(name: str, item: Any) -> tuple[str, Any]:
    # Some keys are a station's own words, such as its channels' names, and may end so by chance.
    if not name.endswith("_ns") or isinstance(item, float):
        return name, plain(item)
    if isinstance(item, tuple):
        return name.removesuffix("_ns"), [format_time(time_ns) for time_ns in item]
    return name.removesuffix("_ns"), None if item is None else format_time(item)
