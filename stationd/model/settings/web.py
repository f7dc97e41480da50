"""The hub's HTTP server."""

from pydantic import Field

from stationd.model.settings.base import Settings


class WebSettings(Settings):
    """The console, the JSON API, the FDSN services and the metrics."""

    enabled: bool = Field(True, description="Serve HTTP at all.")
    host: str = Field("127.0.0.1", description="Address to listen on; 0.0.0.0 opens it to other computers.")
    port: int = Field(8080, ge=0, le=65535, description="Port to listen on; 0 takes any free one.")
