"""A device that answers lines of text, and the faults of its cable."""

import sys
import time
from typing import ClassVar, Literal

from dmctl.sim.emulators.emulator import Emulator
from dmctl.sim.emulators.wires import HOST, Pty, Tcp

WireName = Literal["pty", "tcp"]
SERIAL_WIRE: WireName = "tcp" if sys.platform == "win32" else "pty"
LINE_FAULTS = ("silence", "late", "split", "garbage", "flood", "unplug")


class LineEmulator(Emulator):
    """A `late` reply is held until just before the next one, which is when it does most harm."""

    faults: ClassVar[tuple[str, ...]] = LINE_FAULTS
    _terminator = b"\n"

    def __init__(self, wire: WireName) -> None:
        super().__init__()
        self._input = self._held = b""
        self._wire = (Pty if wire == "pty" else Tcp)(self._receive, self._lock)

    def _answer(self, request: str, fault: str | None) -> list[str]:
        """Hook: act on a request, and give the lines of the reply."""
        raise NotImplementedError

    def inject(self, fault: str, *, times: int | None = None, after: int = 0) -> None:
        super().inject(fault, times=times, after=after)
        if fault == "unplug" and after == 0:
            self._wire.unplug()

    def heal(self) -> None:
        with self._lock:
            super().heal()
            self._wire.plug()
            self._wire.send(self._held)
            self._held = b""

    def close(self) -> None:
        self._wire.close()

    @property
    def _port(self) -> str:
        wire = self._wire
        return str(wire.path) if isinstance(wire, Pty) else f"socket://{HOST}:{wire.port}"

    @property
    def _resource(self) -> str:
        wire = self._wire
        if isinstance(wire, Pty):
            return f"ASRL{wire.path}::INSTR"
        return f"TCPIP0::{HOST}::{wire.port}::SOCKET"

    def _next_request(self) -> str | None:
        """Take one whole request off the input."""
        request, found, rest = self._input.partition(self._terminator)
        if not found:
            return None
        self._input = rest
        return request.decode("latin-1").strip()

    def _receive(self, data: bytes) -> None:
        self._input += data
        while (request := self._next_request()) is not None:
            self.requests.append(request)
            fault = self._next_fault()
            if fault == "unplug":
                self._input = b""
                self._wire.unplug()
            elif fault != "silence":
                self._say(self._answer(request, fault), fault)

    def _say(self, lines: list[str], fault: str | None = None) -> None:
        reply = b"".join(line.encode("latin-1") + self._terminator for line in lines)
        if fault == "late":
            self._held += reply
            return
        if fault == "garbage":
            reply = b"\xfe\x00#?\x93" + self._terminator
        elif fault == "flood":
            reply = b"7" * 1500
        reply, self._held = self._held + reply, b""
        if fault == "split":
            for byte in reply:
                self._wire.send(bytes([byte]))
                time.sleep(0.0005)
        else:
            self._wire.send(reply)
