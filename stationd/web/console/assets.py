"""The files that browsers load: our own, and Leaflet from the package that ships it."""

import mimetypes
from pathlib import Path, PurePosixPath

from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.routing import Mount
from starlette.staticfiles import StaticFiles
from starlette.types import Scope
from xstatic.pkg import leaflet

from stationd.web.calls import COMPRESSION

# Browsers refuse a module of any other type, and a system's own table may say otherwise.
mimetypes.add_type("text/javascript", ".js")


class _Files(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        if not path.isprintable() or PurePosixPath(path).suffix not in (".js", ".css", ".svg", ".map"):
            raise HTTPException(404)
        return await super().get_response(path, scope)


ROUTES = [
    Mount("/static/leaflet", _Files(directory=leaflet.BASE_DIR), middleware=[COMPRESSION]),
    Mount("/static", _Files(directory=Path(__file__).with_name("static")), middleware=[COMPRESSION]),
]
