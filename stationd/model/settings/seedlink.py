"""SeedLink, in both directions."""

from pydantic import Field

from stationd.model.settings.base import Settings


class SeedLinkSettings(Settings):
    """The hub's SeedLink server."""

    enabled: bool = Field(True, description="Serve SeedLink at all.")
    host: str = Field("127.0.0.1", description="Address to listen on; 0.0.0.0 opens it to other computers.")
    port: int = Field(18000, ge=0, le=65535, description="Port to listen on; 0 takes any free one.")
