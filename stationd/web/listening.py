"""Opening a service's port."""

import errno
import socket

from stationd.model.errors import InputError


def listen(host: str, port: int, table: str) -> socket.socket:
    """`table` names the settings that a failure should send the operator to."""
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"port {port} is in use; stop what holds it, or set another port under [{table}]"
            ) from None
        raise InputError(f"cannot listen on {host} port {port} ({error.strerror}); check [{table}]") from None
    # Connections inherit this; without it each small answer waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
