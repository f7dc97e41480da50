"""The HTTP server, on a thread of the hub's process."""

import asyncio
import logging
import threading
from typing import Self

import uvicorn

from stationd.model.settings.hub import HubSettings
from stationd.web.app import create_app
from stationd.web.listening import listen

log = logging.getLogger(__name__)

_MOST_CONNECTIONS = 400
_FINISH_REQUESTS_S = 2
_STOP_S = 5.0


class WebServer:
    """A context manager. Once it is entered the port takes connections; the store must exist by then."""

    def __init__(self, settings: HubSettings) -> None:
        self._settings = settings.web
        config = uvicorn.Config(
            create_app(settings),
            loop="asyncio",
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            forwarded_allow_ips=list(settings.web.trusted_proxies),
            limit_concurrency=_MOST_CONNECTIONS,
            timeout_graceful_shutdown=_FINISH_REQUESTS_S,
        )
        self._server = uvicorn.Server(config)
        logging.getLogger("uvicorn.error").addFilter(_is_news)

    def __enter__(self) -> Self:
        listener = listen(self._settings.host, self._settings.port, "web")
        host, self.port = listener.getsockname()[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://[{host}]:{self.port}/" if ":" in host else f"http://{host}:{self.port}/"
        self._thread = threading.Thread(target=self._server.run, args=([listener],), name="web", daemon=True)
        self._thread.start()
        log.info("the console is at %s", self.url)
        return self

    def __exit__(self, *_: object) -> None:
        self._server.should_exit = True
        self._thread.join(_STOP_S)


def _is_news(record: logging.LogRecord) -> bool:
    """Requests cut short by a stop are counted in one line, and need no traceback each."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))
