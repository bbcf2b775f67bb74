"""A simulated camera served on loopback, so that another process can see the same optics.

No real camera speaks this protocol. `LoopbackCamera` is written as a lab's own driver would be.
"""

import base64
import socket
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmctl.drivers.sensors import Camera, Frame
from dmctl.sim.emulators.lines import LineEmulator
from dmctl.sim.emulators.wires import HOST, Tcp

_MAX_FRAME_BYTES = 2**26


class CameraEmulator(LineEmulator):
    """Answers any line with a frame from `grab`: its rows, its full scale and its counts."""

    driver = f"{__name__}:LoopbackCamera"

    def __init__(self, grab: Callable[[], Frame]) -> None:
        self._grab = grab
        super().__init__("tcp")

    @property
    def settings(self) -> dict[str, Any]:
        assert isinstance(self._wire, Tcp)
        return {"port": self._wire.port}

    def _answer(self, request: str, fault: str | None) -> list[str]:
        frame = self._grab()
        counts = base64.b64encode(frame.pixels.astype("<u2").tobytes()).decode()
        return [f"{len(frame.pixels)} {frame.full_scale:g} {counts}"]


class LoopbackCamera(Camera):
    identity = "Emulated camera"

    def __init__(self, *, port: int, timeout_s: float = 5.0) -> None:
        self._port, self._timeout_s = port, timeout_s
        self.grab()

    def _grab(self) -> ArrayLike:
        with socket.create_connection((HOST, self._port), self._timeout_s) as link:
            link.sendall(b"FRAME?\n")
            with link.makefile("rb") as replies:
                rows, full_scale, counts = replies.readline(_MAX_FRAME_BYTES).split()
        self.full_scale = float(full_scale)
        return np.frombuffer(base64.b64decode(counts), "<u2").reshape(int(rows), -1)
