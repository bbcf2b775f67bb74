"""A plain loopback socket beside the ZMQ one, for the Python client's fast loops.

ZMQ passes each message through a thread of its own at both ends, which takes longer than a move.
Here a request is one line of the same JSON. An empty reply says that nothing was done, and that
the request is for the ZMQ socket, which also settles whatever became of a request that was lost.
"""

import contextlib
import os
import socket
import threading
from collections.abc import Callable

METHODS = frozenset({"set_amplitudes", "step"})
_MAX_BYTES = 2**15
_MAX_LINES = 16
_HOST = "127.0.0.1"
_GREETING_S = 0.5
_IDLE_S = 0.05


class DirectServer:
    """Gives each client a thread, on which `answer` turns a request into its reply."""

    def __init__(self, answer: Callable[[bytes], bytes]) -> None:
        self._answer = answer
        self._listener = socket.create_server((_HOST, 0))
        # The first word tells a client that it has found us. The second keeps web pages out.
        self._greeting, self._password = os.urandom(8).hex(), os.urandom(16).hex()
        self.ticket = f"{self._listener.getsockname()[1]} {self._greeting} {self._password}"
        self._lines: set[socket.socket] = set()
        self._acceptor = threading.Thread(target=self._accept, name="dmctl-direct", daemon=True)
        self._acceptor.start()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)  # on Linux, closing does not end an accept
        self._listener.close()
        self._acceptor.join(1)
        for line in list(self._lines):
            with contextlib.suppress(OSError):
                line.shutdown(socket.SHUT_RD)  # a last reply can still go out

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                line, _ = self._listener.accept()
                if len(self._lines) >= _MAX_LINES:
                    line.close()
                    continue
                self._lines.add(line)
                threading.Thread(
                    target=self._serve, args=(line,), name="dmctl-direct", daemon=True
                ).start()

    def _serve(self, line: socket.socket) -> None:
        with line, contextlib.suppress(OSError):
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            line.settimeout(_GREETING_S)
            line.sendall(f"{self._greeting}\n".encode())
            if _receive(line) == self._password.encode():
                line.settimeout(None)
                line.sendall(b"\n")
                while True:
                    line.sendall(self._answer(_receive(line)) + b"\n")
        self._lines.discard(line)


class DirectLine:
    """The client's end. While it is not open, it leaves every request to ZMQ."""

    def __init__(self, glance_s: float, glances: int) -> None:
        self._glance_s, self._glances = glance_s, glances
        self._socket: socket.socket | None = None
        self._used_at = 0.0
        self.sought = False
        """Whether `open` has been tried since the line was last closed."""

    def open(self, ticket: str | None) -> None:
        """Does nothing if the daemon is full, or on another computer, as behind a tunnel."""
        self.sought = True
        with contextlib.suppress(OSError, ValueError), contextlib.ExitStack() as opened:
            port, greeting, password = (ticket or "").split()
            line = opened.enter_context(socket.create_connection((_HOST, int(port)), _GREETING_S))
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            if _receive(line) == greeting.encode():
                line.sendall(f"{password}\n".encode())
                _receive(line)
                line.settimeout(self._glance_s)
                opened.pop_all()
                self._socket = line

    def ask(self, frame: bytes, now: float) -> bytes | None:
        """The reply; empty if nothing was done, and None if that is not known."""
        if (line := self._socket) is None or len(frame) >= _MAX_BYTES:
            return b""
        idle_s, self._used_at = now - self._used_at, now
        reply = None
        try:
            if idle_s > _IDLE_S and self._has_hung_up(line):
                return b""
            line.sendall(frame + b"\n")
            reply = _receive(line, self._glances)
        except OSError:
            pass
        finally:
            if reply is None:  # after Ctrl-C too, or a late reply would pass for the next one
                self.close()
        return reply

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket, self.sought = None, False

    def _has_hung_up(self, line: socket.socket) -> bool:
        """Found out only after sending, a restart in a pause would look like a lost request."""
        line.settimeout(0)
        try:
            line.recv(1)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        finally:
            line.settimeout(self._glance_s)
        return True


def _receive(line: socket.socket, glances: int = 1) -> bytes:
    """One line of text, waiting through this many of the socket's time-outs."""
    text = b""
    while not text.endswith(b"\n"):
        try:
            part = line.recv(4096)
        except TimeoutError:
            if (glances := glances - 1) == 0:
                raise
            continue
        text += part
        if not part or len(text) > _MAX_BYTES:
            raise ConnectionError("The peer has hung up, or sent too much.")
    return text[:-1]
