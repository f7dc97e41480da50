"""All that the hub serves over HTTP, put together."""

from dataclasses import asdict

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import BaseRoute, Route
from starlette.types import ASGIApp

from stationd.hub.metrics import metrics_text
from stationd.model.settings.hub import HubSettings
from stationd.web.context import HubContext, hub_of
from stationd.web.guard import Guard


def _status(request: Request) -> Response:
    return JSONResponse(asdict(hub_of(request).status()))


def _metrics(request: Request) -> Response:
    return Response(metrics_text(hub_of(request).status()), media_type="text/plain; version=0.0.4")


def create_app(settings: HubSettings) -> ASGIApp:
    routes: list[BaseRoute] = [
        Route("/api/v1/status", _status),
        Route("/metrics", _metrics),
    ]
    return Guard(Starlette(routes=routes), HubContext(settings))
