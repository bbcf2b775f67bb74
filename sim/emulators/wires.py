"""The far end of a cable: a pseudo-terminal, or a port on the loopback interface."""

import contextlib
import os
import select
import socket
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from dmctl.errors import InputError

HOST = "127.0.0.1"


class Wire:
    """Hands whatever arrives to `receive`, on a thread of its own and under `lock`."""

    def __init__(self, receive: Callable[[bytes], None], lock: threading.RLock) -> None:
        self._receive, self._lock = receive, lock
        self._ends: list[Any] = []  # empty while unplugged
        self._running = True
        self._waiting = threading.Lock()
        self._bell, self._ringer = socket.socketpair()
        self._connect()
        self._thread = threading.Thread(target=self._serve, name="dmctl emulator", daemon=True)
        self._thread.start()

    def send(self, data: bytes) -> None:
        raise NotImplementedError

    def poll(self) -> None:
        """Deal with all that has arrived."""
        with self._lock:
            while self._ends and (ready := select.select(self._ends, [], [], 0)[0]):
                self._read(ready[-1])

    def plug(self) -> None:
        with self._lock:
            if self._running and not self._ends:
                self._connect()
                self._ringer.send(b".")

    def unplug(self) -> None:
        with self._lock:
            ends, self._ends = self._ends, []
            self._ringer.send(b".")
            with self._waiting:  # an end stays open for as long as the thread waits on it
                for end in ends:
                    end.close()

    def close(self) -> None:
        if self._running:
            self._running = False
            self._ringer.send(b".")
            self._thread.join()
            self.unplug()
            self._bell.close()
            self._ringer.close()

    def _connect(self) -> None:
        raise NotImplementedError

    def _read(self, end: Any) -> None:
        raise NotImplementedError

    def _serve(self) -> None:
        while self._running:
            with self._waiting, contextlib.suppress(OSError, ValueError):  # a client has left
                if self._bell in select.select([self._bell, *self._ends], [], [])[0]:
                    self._bell.recv(256)
            self.poll()


class Pty(Wire):
    """A serial port whose `path` outlasts unplugging, as /dev/serial/by-id does."""

    _theirs: BinaryIO

    def __init__(self, receive: Callable[[bytes], None], lock: threading.RLock) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="dmctl-")
        self.path = Path(self._folder.name, "tty")
        super().__init__(receive, lock)

    def _connect(self) -> None:
        if sys.platform == "win32":
            raise InputError('Windows has no pseudo-terminals. Use wire="tcp".')
        import tty

        ours, theirs = os.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        self.path.symlink_to(os.ttyname(theirs))
        # Held open, or our end would read as hung up whenever the driver closed its own.
        self._theirs = os.fdopen(theirs, "rb", buffering=0)
        self._ends = [os.fdopen(ours, "r+b", buffering=0)]

    def _read(self, end: Any) -> None:
        self._receive(end.read(4096) or b"")

    def send(self, data: bytes) -> None:
        for end in self._ends:
            end.write(data)

    def unplug(self) -> None:
        self.path.unlink(missing_ok=True)
        super().unplug()
        self._theirs.close()

    def close(self) -> None:
        super().close()
        self._folder.cleanup()


class Tcp(Wire):
    """Replies go to the client that spoke last, even those meant for an earlier connection."""

    port = 0
    _client: socket.socket | None = None

    def _connect(self) -> None:
        self._ends = [socket.create_server((HOST, self.port))]
        self.port = self._ends[0].getsockname()[1]

    def _read(self, end: Any) -> None:
        if end is self._ends[0]:
            client = end.accept()[0]
            client.settimeout(5)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            self._ends.append(client)
            return
        data = b""
        with contextlib.suppress(OSError):
            data = end.recv(4096)
            if sys.platform == "linux":  # or a query after a write waits 40 ms for an ACK
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, True)
        if data:
            self._client = end
            self._receive(data)
        else:
            self._ends.remove(end)
            end.close()

    def send(self, data: bytes) -> None:
        if self._client is not None:
            with contextlib.suppress(OSError):
                self._client.sendall(data)


class Udp(Wire):
    port = 0

    def _connect(self) -> None:
        end = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        end.bind((HOST, self.port))
        self._ends, self.port = [end], end.getsockname()[1]

    def _read(self, end: Any) -> None:
        self._receive(end.recv(4096))
