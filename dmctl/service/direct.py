"""A plain loopback socket beside the ZMQ one, for the Python client's fast loops.

ZMQ passes each message through a thread of its own at both ends, which takes longer than a move.
Here a request is one line: the time at which it was sent, and the same JSON. That time lets the
daemon order it against a `rest`, which comes by ZMQ. An empty reply leaves the request to ZMQ.
"""

import contextlib
import os
import socket
import threading
from collections.abc import Callable
from time import perf_counter_ns

METHODS = frozenset({"set_amplitudes", "step"})
_MAX_BYTES = 2**15
_MAX_LINES = 16
_HOST = "127.0.0.1"
_GREETING_S = 0.5
_IDLE_NS = 50_000_000


class DirectServer:
    """Gives each client a thread, on which `answer` turns a request and its time into a reply."""

    def __init__(self, answer: Callable[[bytes, int], bytes]) -> None:
        self._answer = answer
        self._listener = socket.create_server((_HOST, 0))
        # The first word tells a client that it has found us. The second keeps web pages out.
        self._greeting, self._password = os.urandom(8).hex(), os.urandom(16).hex()
        self.ticket = f"{self._listener.getsockname()[1]} {self._greeting} {self._password}"
        self._lines: set[socket.socket] = set()
        self._closing = threading.Event()
        self._acceptor = threading.Thread(target=self._accept, name="dmctl-direct", daemon=True)
        self._acceptor.start()

    def close(self) -> None:
        self._closing.set()
        _hang_up(self._listener)  # on Linux, closing alone does not end an accept
        self._listener.close()
        self._acceptor.join(1)
        for line in list(self._lines):
            _hang_up(line)

    def _accept(self) -> None:
        while not self._closing.is_set():
            try:
                line, _ = self._listener.accept()
            except OSError:  # such as a peer that has left already
                self._closing.wait(0.01)
                continue
            if len(self._lines) < _MAX_LINES:
                self._lines.add(line)
                name = "dmctl-direct"
                threading.Thread(target=self._serve, args=(line,), name=name, daemon=True).start()
            else:
                line.close()

    def _serve(self, line: socket.socket) -> None:
        with line, contextlib.suppress(OSError, ValueError):
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            line.settimeout(_GREETING_S)
            line.sendall(f"{self._greeting}\n".encode())
            if _receive(line) == self._password.encode():
                line.settimeout(None)
                line.sendall(b"%d\n" % perf_counter_ns())
                while True:
                    sent_ns, _, frame = _receive(line).partition(b" ")
                    line.sendall(self._answer(frame, int(sent_ns)) + b"\n")
        self._lines.discard(line)


class DirectLine:
    """The client's end. While it is not open, it leaves every request to ZMQ."""

    def __init__(self, glance_s: float, glances: int) -> None:
        self._glance_s, self._glances = glance_s, glances
        self._socket: socket.socket | None = None
        self._used_ns = 0
        self.sought = False
        """Whether `open` has been tried since the line was last closed."""

    def open(self, ticket: str | None) -> None:
        """Does nothing if the daemon is full, or on another computer, as behind a tunnel."""
        self.sought = True
        with contextlib.suppress(OSError, ValueError), contextlib.ExitStack() as opened:
            port, greeting, password = (ticket or "").split()
            line = opened.enter_context(socket.create_connection((_HOST, int(port)), _GREETING_S))
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            if _receive(line) != greeting.encode():
                return
            before_ns = perf_counter_ns()
            line.sendall(f"{password}\n".encode())
            if before_ns <= int(_receive(line)) <= perf_counter_ns():  # we share its clock
                line.settimeout(self._glance_s)
                opened.pop_all()
                self._socket = line

    def ask(self, frame: bytes) -> bytes:
        """The reply, or nothing if nothing was done. After an OSError, that is not known."""
        if (line := self._socket) is None or len(frame) > _MAX_BYTES // 2:
            return b""
        idle_ns = (now_ns := perf_counter_ns()) - self._used_ns
        self._used_ns = now_ns
        try:
            if idle_ns > _IDLE_NS and self._has_hung_up(line):
                self.close()
                return b""
            line.sendall(b"%d %b\n" % (now_ns, frame))
            return _receive(line, self._glances)
        except BaseException:  # Ctrl-C too, or a late reply would pass for the next one
            self.close()
            raise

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


def _hang_up(line: socket.socket) -> None:
    with contextlib.suppress(OSError):
        line.shutdown(socket.SHUT_RDWR)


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
