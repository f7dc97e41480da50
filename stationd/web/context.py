"""What every request may use: the hub's settings and its store."""

import threading
import time

from starlette.requests import HTTPConnection

from stationd.hub.status import NetworkStatus, network_status
from stationd.hub.store import Store
from stationd.model.settings.hub import HubSettings


class HubContext:
    def __init__(self, settings: HubSettings) -> None:
        self.settings = settings
        self._own = threading.local()

    @property
    def store(self) -> Store:
        """The calling thread's own. Use it from worker threads only, and do not carry it over to another."""
        if not hasattr(self._own, "store"):
            self._own.store = Store(self.settings.data_dir)
        store: Store = self._own.store
        return store

    def status(self) -> NetworkStatus:
        return network_status(self.store, self.settings.name, time.time_ns())


def hub_of(request: HTTPConnection) -> HubContext:
    hub: HubContext = request.scope["stationd.hub"]
    return hub
