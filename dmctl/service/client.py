"""The Python client."""

import contextlib
import functools
import json
import os
import sys
import typing
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import zmq
from pydantic_core import from_json, to_json

from dmctl.control.verbs.base import Verb
from dmctl.errors import InputError, LeaseError, UnreachableError, error_of
from dmctl.service.verbs import ServedVerbs

DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"
_MAX_MESSAGE_BYTES = 2**20
_MAX_ROUNDS = 200
_PING = b'{"jsonrpc":"2.0","id":0,"method":"status"}'


class Client(ServedVerbs):
    """The verbs of `Controller`, carried out by a daemon.

    It may be shared between threads, and outlives a restart of the daemon. A request whose reply
    is late is sent again, and acts once. `timeout_s` is how long the daemon may be silent; a slow
    request to a daemon that still answers is waited for. After `acquire`, every request carries
    the lease. `keys` is a folder with server.key and client.key_secret.
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        timeout_s: float = 3.0,
        keys: str | Path | None = None,
        name: str | None = None,
    ) -> None:
        if not 0 < timeout_s <= 86_400:
            raise InputError("timeout_s must be above zero, and at most a day.")
        self.address = address
        self._timeout_ms = max(round(timeout_s * 1000), 1)
        self._keys = None if keys is None else Path(keys)
        self._name = name or f"{Path(sys.argv[0]).name[:80] or 'python'} {os.getpid()}"
        self._lease: str | None = None
        self._idle = [_Line(self._connect)]  # one line for each thread that is in a call

    def call(self, method: str, params: Mapping[str, Any] | None = None) -> Any:
        """Any method, with its parameters and its result as plain JSON values."""
        try:
            line = self._idle.pop()
        except IndexError:
            line = _Line(self._connect)
        try:
            reply = from_json(self._exchange(line, self._encode(line, method, params or {})))
        finally:
            self._idle.append(line)
        if "error" in reply:
            data = reply["error"]["data"]
            error = error_of(data.pop("kind"), reply["error"]["message"], **data)
            if isinstance(error, LeaseError):
                self._lease = None
            raise error
        if method in ("acquire", "release"):
            self._lease = reply["result"].get("lease")
        return reply["result"]

    def events(self, *topics: str, timeout_s: float | None = None) -> Iterator[dict[str, Any]]:
        """The daemon's events from now on, or those of some topics, until none comes in time."""
        address = self.call("status")["events"]
        if address.startswith("tcp"):  # the daemon may have bound every interface
            address = f"{self.address.rpartition(':')[0]}:{address.rpartition(':')[2]}"
        socket = self._connect(zmq.SUB, address)
        for topic in topics or ("",):
            socket.subscribe(topic)
        return _received(socket, timeout_s)

    def close(self) -> None:
        """Hang up, giving up any lease. The daemon and its mirrors stay as they are."""
        if self._lease is not None:
            with contextlib.suppress(LeaseError, UnreachableError):
                self.release()
        while self._idle:
            self._idle.pop().hang_up()

    def _perform(self, verb: Verb, arguments: dict[str, Any]) -> Any:
        return _result_parser(verb)(self.call(verb.name, arguments))

    def _encode(self, line: "_Line", method: str, params: Mapping[str, Any]) -> bytes:
        line.count += 1
        common = {"retry": f"{line.sender}#{line.count}", "client": self._name}
        if self._lease is not None:
            common["lease"] = self._lease
        request = {
            "jsonrpc": "2.0",
            "id": line.count,
            "method": method,
            "params": common | {**params},
        }
        try:
            frame = to_json(request, fallback=lambda array: array.tolist())
        except (AttributeError, ValueError) as error:
            raise InputError(f"Cannot send this: {error}. Use numbers, text and lists.") from error
        if len(frame) > _MAX_MESSAGE_BYTES:
            raise InputError("The request is over the limit of 1 MiB. Send less at a time.")
        return frame

    def _exchange(self, line: "_Line", frame: bytes) -> bytes:
        delivered = False
        for _ in range(_MAX_ROUNDS):
            if not line.send(frame):
                break
            delivered = True
            if (reply := line.receive()) is not None:
                return reply
            if not (line.send(_PING) and line.receive()):
                break
        fate = "may have been carried out" if delivered else "was not sent"
        raise UnreachableError(
            f"No answer from a daemon at {self.address}; the request {fate}. "
            "Check that `dmctl serve` is running there, and the keys if it uses any."
        )

    def _connect(self, kind: int = zmq.DEALER, address: str | None = None) -> zmq.Socket[bytes]:
        address = address or self.address
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        # Nothing is queued for a daemon that is away, so nothing runs when it comes back.
        socket.linger, socket.immediate = 0, kind == zmq.DEALER
        socket.sndtimeo = socket.rcvtimeo = self._timeout_ms
        socket.ipv6 = "[" in address
        try:
            if self._keys is not None:
                from dmctl.service.security import use_client_keys

                use_client_keys(socket, self._keys)
            socket.connect(address)
        except zmq.ZMQError as error:
            socket.close()
            raise InputError(f"{address!r} is not an address such as {DEFAULT_ADDRESS}.") from error
        except BaseException:
            socket.close()
            raise
        return socket


class _Line:
    """A socket with one request on it at a time. A late reply is lost with the old socket."""

    def __init__(self, connect: Callable[[], zmq.Socket[bytes]]) -> None:
        self.sender = os.urandom(6).hex()
        self.count = 0
        self._connect = connect
        self._socket = connect()
        self._awaiting = False

    def send(self, frame: bytes) -> bool:
        if self._awaiting:  # after a time-out, or Ctrl-C
            self.hang_up()
            self._socket = self._connect()
        self._awaiting = True
        try:
            self._socket.send(frame)
        except zmq.Again:
            return False
        return True

    def receive(self) -> bytes | None:
        try:
            reply = self._socket.recv()
        except zmq.Again:
            self.hang_up()  # at once, so that nothing still queued is sent later
            return None
        self._awaiting = False
        return reply

    def hang_up(self) -> None:
        self._socket.close()


def _received(socket: zmq.Socket[bytes], timeout_s: float | None) -> Iterator[dict[str, Any]]:
    with socket:
        silent_s = 0.0
        while timeout_s is None or silent_s < timeout_s:
            if socket.poll(50):  # short waits, for Ctrl-C on Windows
                silent_s = 0.0
                yield json.loads(socket.recv_multipart()[-1])
            else:
                silent_s += 0.05


@functools.cache
def _result_parser(verb: Verb) -> Callable[[Any], Any]:
    from pydantic import TypeAdapter

    return TypeAdapter(typing.get_type_hints(verb.body)["return"]).validator.validate_python
