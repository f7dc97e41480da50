"""Real brokers on loopback, and a link to them that can be cut."""

import contextlib
import getpass
import random
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

from tests.support.needs import program
from tests.support.waiting import wait_for

HOST = "127.0.0.1"


def free_port():
    """From below the range that the kernel hands out, so that it stays free while its server is down."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        with socket.socket() as trial, contextlib.suppress(OSError):
            trial.bind((HOST, port))
            return port


class Process:
    """A child that can be killed and started again. Its output gathers in `log_path`."""

    def __init__(self, command, log_path):
        self.command = [str(word) for word in command]
        self.log_path = log_path
        self.child = None

    @property
    def running(self):
        return self.child is not None and self.child.poll() is None

    @property
    def log(self):
        return self.log_path.read_text() if self.log_path.exists() else ""

    def start(self):
        assert not self.running
        with self.log_path.open("ab") as log:
            self.child = subprocess.Popen(self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        return self

    def start_and_await(self, words):
        before = self.log.count(words)
        Process.start(self)
        wait_for(lambda: self.log.count(words) > before or not self.running, f"{words!r} in {self.log_path.name}")
        assert self.running, self.log
        return self

    def kill(self):
        if self.child:
            self.child.kill()
            self.child.wait()

    def stop(self):
        self.child.terminate()
        return self.child.wait(timeout=60)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


class Mosquitto(Process):
    """Open to all, unless it is given the configuration that `stationd enrol` wrote."""

    def __init__(self, folder, port=None, enrolled_config=None, extra=""):
        self.port = port or free_port()
        self.url = f"mqtt://{HOST}:{self.port}"
        open_to_all = f"listener {self.port} {HOST}\nallow_anonymous true\nset_tcp_nodelay true\n"
        settings = Path(enrolled_config).read_text() if enrolled_config else open_to_all
        config = folder / f"mosquitto-{self.port}.conf"
        # Started by root it would become the user `mosquitto`, who cannot read a test's files.
        config.write_text(f"user {getpass.getuser()}\n{settings}{extra}\n")
        super().__init__([program("mosquitto"), "-c", config], config.with_suffix(".log"))

    def start(self):
        return self.start_and_await(" running")


def nats_cluster(folder, extra=""):
    """Three nodes, not yet started, each with the `url` of its MQTT port."""
    beside_python = Path(sys.executable).with_name("nats-server")
    server = beside_python if beside_python.exists() else program("nats-server")
    route_ports = [free_port() for _ in range(3)]
    routes = ", ".join(f"nats://{HOST}:{port}" for port in route_ports)
    nodes = []
    for number, route_port in enumerate(route_ports):
        mqtt_port = free_port()
        config = folder / f"nats{number}.conf"
        config.write_text(
            f'server_name: node{number}\nlisten: "{HOST}:{free_port()}"\n'
            f'jetstream {{ store_dir: "{folder / f"nats{number}"}" }}\n'
            f'cluster {{ name: stationd, listen: "{HOST}:{route_port}", routes: [{routes}] }}\n'
            f'mqtt {{ listen: "{HOST}:{mqtt_port}" }}\n{extra}\n'
        )
        node = Process([server, "-c", config], config.with_suffix(".log"))
        node.url = f"mqtt://{HOST}:{mqtt_port}"
        nodes.append(node)
    return nodes


class Link:
    """A TCP relay to a local port, standing in for a site's modem."""

    def __init__(self, target_port, upward_bytes_per_s=None):
        self.port = free_port()
        self.url = f"mqtt://{HOST}:{self.port}"
        self.upward_bytes_per_s = upward_bytes_per_s
        self.upward_bytes = 0
        self.connections = 0
        self._target_port = target_port
        self._down = False
        self._sockets = []
        self._deaf = set()
        self._lock = threading.Lock()
        self._listener = socket.create_server((HOST, self.port))
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """Reset every connection, and each new one until `mend`."""
        with self._lock:
            self._down = True
            for end in self._sockets:
                _hang_up(end)
            self._sockets.clear()

    def mend(self):
        self._down = False

    def go_deaf(self):
        """The present connections stay open and carry nothing ever again, as when a carrier's NAT forgets them."""
        with self._lock:
            self._deaf.update(self._sockets)

    def close(self):
        self.cut()
        _hang_up(self._listener)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self._relay(self._listener.accept()[0])

    def _relay(self, near):
        with self._lock:
            try:
                if self._down:
                    raise ConnectionRefusedError
                far = socket.create_connection((HOST, self._target_port))
            except OSError:
                near.close()
                return
            self.connections += 1
            self._sockets += [near, far]
            for source, target in ((near, far), (far, near)):
                source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._pump, args=(source, target, source is near), daemon=True).start()

    def _pump(self, source, target, upward):
        with contextlib.suppress(OSError):
            while data := source.recv(4096):
                self.upward_bytes += len(data) if upward else 0
                if upward and self.upward_bytes_per_s:
                    time.sleep(len(data) / self.upward_bytes_per_s)
                if source not in self._deaf:
                    target.sendall(data)
        if source not in self._deaf:
            _hang_up(target)


def _hang_up(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
