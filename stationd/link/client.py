"""A connection to whichever broker answers, kept up for ever.

Sessions are clean and each attempt gets a new paho client: receipts carry the guarantee, so nothing that a broker or
the library remembers is worth keeping.
"""

import contextlib
import logging
import random
import secrets
import socket
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from stationd.link.credential import read_credential, read_secret
from stationd.model.errors import InputError
from stationd.model.settings.broker import BrokerAddress, BrokerSettings

log = logging.getLogger(__name__)

LOCAL_BROKER = "mqtt://127.0.0.1:1883"
MAX_UNSENT_MESSAGES = 10_000
_CONNECT_TIMEOUT_S = 20.0
_SHORTEST_PAUSE_S = 0.2
_LONGEST_PAUSE_S = 30.0
# A connection that ends sooner counts as part of the outage, so that a flapping one is not retried at full speed.
_STEADY_S = 10.0


class Connection:
    """Callbacks run on the network thread and must only enqueue. `will` is a topic and a payload, and is retained.

    `client_id` gets a random ending, so that two processes with one name never knock each other off a broker.
    """

    def __init__(
        self,
        settings: BrokerSettings,
        client_id: str,
        subscriptions: Sequence[str],
        on_message: Callable[[str, bytes], None],
        will: tuple[str, bytes] | None = None,
        on_connect: Callable[[], None] | None = None,
    ) -> None:
        self.credential = read_credential(settings.credential_file) if settings.credential_file else None
        urls = settings.urls or (self.credential and self.credential.urls) or (LOCAL_BROKER,)
        try:
            self._addresses = [BrokerAddress.parse(url) for url in urls]
        except ValueError as error:
            raise InputError(f"{settings.credential_file}: {error}") from None
        self._settings = settings
        self._login = self._read_login()
        self._tls = self._tls_context() if any(address.tls for address in self._addresses) else None
        # NATS refuses dots in a client id.
        self._client_id = f"{client_id.replace('.', '-')}-{secrets.token_hex(6)}"
        self._subscriptions = subscriptions
        self._on_message = on_message
        self._on_connect = on_connect
        self._will = will
        self._client: mqtt.Client | None = None
        self._subscribed = False
        self._attempt_over = threading.Event()
        self._closing = threading.Event()
        self._publishing = threading.Lock()
        self._queued = self._written = 0
        self._refusal = ""
        self._logged: set[str] = set()
        self._thread = threading.Thread(target=self._keep_connected, name="broker-connection", daemon=True)
        self.url = self._addresses[0].url
        self.problem = ""
        self.connections = 0
        self.overflowed = 0

    @property
    def connected(self) -> bool:
        return self._subscribed and not self._attempt_over.is_set()

    def start(self) -> None:
        self._thread.start()

    def publish(self, topic: str, payload: bytes, retain: bool = False, qos: int = 0) -> bool:
        """Hand a message to the network thread. False, and nothing is kept, if that is offline or too far behind."""
        client = self._client
        if client is None or not self.connected:
            return False
        with self._publishing:
            if self._queued - self._written >= MAX_UNSENT_MESSAGES:
                self.overflowed += 1
                return False
            self._queued += 1
        return client.publish(topic, payload, qos=qos, retain=retain).rc == mqtt.MQTT_ERR_SUCCESS

    def rebuild(self) -> None:
        """Give up on this connection, however well it looks, and go on to the next broker."""
        self._attempt_over.set()

    def close(self) -> None:
        """Leave in good order, after what is already queued, so that the broker drops the will."""
        self._closing.set()
        self._attempt_over.set()
        if self._thread.is_alive():
            self._thread.join(timeout=3.0)

    def _read_login(self) -> tuple[str, str | None] | None:
        if self._settings.username:
            password_file = self._settings.password_file
            return self._settings.username, read_secret(password_file) if password_file else None
        return (self.credential.username, self.credential.password) if self.credential else None

    def _tls_context(self) -> ssl.SSLContext:
        ca_file = self._settings.ca_file
        own_authority = self.credential.authority_pem if self.credential and not ca_file else None
        try:
            return ssl.create_default_context(cafile=ca_file, cadata=own_authority)
        except OSError as error:
            source = ca_file or self._settings.credential_file
            raise InputError(f"cannot read a PEM certificate from {source}: {error.strerror}") from None

    def _keep_connected(self) -> None:
        outage_began = time.monotonic()
        while True:
            for address in self._addresses:
                if self._closing.is_set():
                    return
                if self._attempt(address) > _STEADY_S:
                    outage_began = time.monotonic()
            pause_s = min(max((time.monotonic() - outage_began) / 10, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S)
            self._closing.wait(pause_s * random.uniform(0.5, 1.0))

    def _attempt(self, address: BrokerAddress) -> float:
        """Connect, and stay until the connection ends. Returns how long it was of use."""
        self.url, self._refusal = address.url, ""
        over = self._attempt_over = threading.Event()
        client = self._new_client(address, over)
        try:
            client.connect(address.host, address.port, self._settings.keepalive_s)
        except ssl.SSLCertVerificationError as error:
            self._report(f"the certificate of {self.url} is not trusted: {error.verify_message}")
            return 0.0
        except (OSError, UnicodeError) as error:
            self._report(f"cannot reach {self.url}: {getattr(error, 'strerror', None) or error}")
            return 0.0
        began = time.monotonic()
        self._client, self._queued, self._written = client, 0, 0
        client.loop_start()
        network_thread = client._thread
        while not over.wait(2.0) and not self._closing.is_set():
            unanswered = not self._subscribed and time.monotonic() - began > _CONNECT_TIMEOUT_S
            if unanswered or not (network_thread and network_thread.is_alive()):
                break
        over.set()
        was_subscribed, self._subscribed = self._subscribed, False
        self._discard(client, network_thread)
        if not self._closing.is_set():
            ending = (
                f"lost the connection to {self.url}" if was_subscribed else f"{self.url} did not answer as a broker"
            )
            self._report(self._refusal or ending)
        return time.monotonic() - began if was_subscribed else 0.0

    def _discard(self, client: mqtt.Client, network_thread: threading.Thread | None) -> None:
        self._client = None
        connection = client.socket()
        if self._closing.is_set() and network_thread:
            client.disconnect()
            network_thread.join(timeout=2.0)
        if isinstance(connection, socket.socket):
            # Not the TLS socket's own method, which would pull its state from under the network thread.
            with contextlib.suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)
        if network_thread:
            network_thread.join(timeout=5.0)

    def _new_client(self, address: BrokerAddress, over: threading.Event) -> mqtt.Client:
        client = mqtt.Client(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
        client.connect_timeout = _CONNECT_TIMEOUT_S / 2
        if self._login:
            client.username_pw_set(*self._login)
        if address.tls:
            client.tls_set_context(self._tls)
        if self._will:
            client.will_set(*self._will, retain=True)
        client.on_socket_open = self._send_without_delay
        client.on_connect = self._answered
        client.on_subscribe = self._subscription_answered
        client.on_publish = self._count_written
        client.on_message = lambda _client, _data, message: self._on_message(message.topic, bytes(message.payload))
        client.on_disconnect = lambda *_: over.set()
        return client

    @staticmethod
    def _send_without_delay(_client: mqtt.Client, _data: None, connection: Any) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _answered(self, client: mqtt.Client, _data: None, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self._refuse(f"{self.url} refused the login ({reason}); check the credential, or enrol again")
        elif self._subscriptions:
            client.subscribe([(topic, 0) for topic in self._subscriptions])
        else:
            self._ready()

    def _subscription_answered(self, _client: mqtt.Client, _data: None, _id: int, reasons: Any, _more: Any) -> None:
        denied = [topic for topic, reason in zip(self._subscriptions, reasons, strict=False) if reason.is_failure]
        if denied:
            self._refuse(f"{self.url} does not let this login read {denied[0]}; check the broker's access rules")
        else:
            self._ready()

    def _refuse(self, why: str) -> None:
        self._refusal = why
        self._attempt_over.set()

    def _ready(self) -> None:
        log.info("connected to %s", self.url)
        self.problem = ""
        self._logged.clear()
        self.connections += 1
        self._subscribed = True
        if self._on_connect:
            self._on_connect()

    def _count_written(self, *_: object) -> None:
        self._written += 1

    def _report(self, problem: str) -> None:
        """A failure that repeats is logged once."""
        if problem not in self._logged:
            self._logged.add(problem)
            log.warning("%s; trying again", problem)
        self.problem = problem
