"""A chain of Qontrol Q8iv modules."""

import re
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmctl.sim.emulators.emulator import MirrorEmulator
from dmctl.sim.emulators.lines import LINE_FAULTS, SERIAL_WIRE, LineEmulator, WireName

_FULL_V = 12.0
_BINARY, _VECTOR = 0x80, 0x02


class QontrolEmulator(LineEmulator, MirrorEmulator):
    """Starts at 0 V. Of the binary frames it knows the voltage writes.

    Without `queries` it knows only id? among the queries.
    """

    driver = "qontrol"
    faults = (*LINE_FAULTS, "error", "serial_fault")

    def __init__(
        self, *, modules: int = 2, queries: bool = True, wire: WireName = SERIAL_WIRE
    ) -> None:
        self._names = [f"Q8iv-{0x0A10 + position:04X}" for position in range(modules)]
        self._queries = queries
        self._states = [np.zeros(8 * modules)]
        super().__init__(wire)

    @property
    def settings(self) -> dict[str, Any]:
        return {"port": self._port}

    def report(self, code: int, channel: int = 0) -> None:
        """Send an error unasked. With 90, powered up, all outputs fall to 0 V first."""
        with self._lock:
            if code == 90:
                self._show(np.zeros_like(self._states[-1]))
            self._say([_error(code, channel)])

    def _next_request(self) -> str | None:
        """A binary frame has no terminator, and is passed on as # and its bytes in hexadecimal."""
        data = self._input
        if not (data and data[0] & _BINARY):
            return super()._next_request()
        size = 7 + (2 * int.from_bytes(data[5:7]) if data[0] & _VECTOR else 0)
        if len(data) < size:
            return None
        self._input = data[size:]
        return f"#{data[:size].hex()}"

    def _answer(self, request: str, fault: str | None) -> list[str]:
        request = request.lower()
        volts = self._states[-1]
        if request == "id?":
            return self._names[:1]
        if fault in ("error", "serial_fault"):
            return [_error(2 if fault == "error" else 15)]
        if request == "nup=0":
            return ["OK"]
        if re.fullmatch(r"#(?:[0-9a-f]{2}){7,}", request):
            return [self._frame(bytes.fromhex(request[1:]))]
        if found := re.fullmatch(r"v(?:vec)?(\d+)=(.*)", request):
            try:
                return [self._set(int(found[1]), [float(v) for v in found[2].split(",")])]
            except ValueError:
                return [_error(11)]
        answers = {
            "nupall?": [f"{name} : {place}" for place, name in enumerate(self._names)],
            "nchan?": ["8"],
            "vfull?": [f"{_FULL_V:g} V"],
            "ifull?": ["24 mA"],
            "vall?": [f"{value:.4f}" for value in volts],
            **{f"v{channel}?": [f"{value:.4f}"] for channel, value in enumerate(volts)},
        }
        return answers[request] if self._queries and request in answers else [_error(10)]

    def _frame(self, frame: bytes) -> str:
        header, command, channel = struct.unpack(">BBxH", frame[:5])
        if header.bit_count() % 2:
            return _error(15)
        if header not in (0x81, 0x82) or command != 0:
            return _error(10)
        words = np.frombuffer(frame[7 if header & _VECTOR else 5 :], ">u2")
        return self._set(channel, list(words / 0xFFFF * _FULL_V))

    def _set(self, first: int, volts: Sequence[float]) -> str:
        if first + len(volts) > len(self._states[-1]):
            return _error(12, first)
        if not all(0 <= value <= _FULL_V for value in volts):
            return _error(1, first)
        for channel, value in enumerate(volts, first):  # in turn: the less forgiving reading
            self._show_channel(channel, value)
        return "OK"


def _error(code: int, channel: int = 0) -> str:
    return f"E{code:02d}:{channel:02d}"
