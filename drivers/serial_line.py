"""Lines of text on a serial port, each with a terminator, a length cap and a deadline."""

import contextlib
import time
from typing import Any

from dmctl.drivers.device import positive
from dmctl.errors import DeviceError

_MAX_LINE_BYTES = 256
_POLL_S = 0.02


class SilenceError(DeviceError):
    """The port works, but no whole reply came in time."""


class SerialLine:
    """`port` is a device such as COM3, or a pyserial URL such as socket://host:port."""

    def __init__(self, port: str, baud: int, terminator: bytes, timeout_s: float) -> None:
        self.name = port
        self.timeout_s = positive("timeout_s", timeout_s)
        self._baud = positive("baud", baud)
        self._terminator = terminator
        self._port: Any = None
        self._received = b""

    def open(self) -> None:
        """Open the port, unless it is open, and forget what has come so far."""
        if self._port is None:
            self._open_port()
        self._fill(wait=False)
        self._received = b""

    def _open_port(self) -> None:
        import serial

        try:
            self._port = serial.serial_for_url(
                self.name, self._baud, timeout=_POLL_S, write_timeout=self.timeout_s, exclusive=True
            )
        except Exception as error:  # termios has an error of its own, outside OSError
            raise DeviceError(
                f"Cannot open the port {self.name}: {error}. Check the name, that the device is "
                "plugged in, that no other program has the port, and that you may use it."
            ) from error

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with contextlib.suppress(Exception):
                port.close()

    def send(self, line: str) -> None:
        try:
            self._port.write(line.encode("latin-1") + self._terminator)
        except Exception as error:
            raise self._lost(error) from error

    def deadline(self) -> float:
        return time.monotonic() + self.timeout_s

    def receive(self, deadline: float, *, binary_bytes: int = 0) -> str:
        """The next line. Its first `binary_bytes` may be anything, the terminator included."""
        while (end := self._received.find(self._terminator, binary_bytes)) < 0:
            if len(self._received) > _MAX_LINE_BYTES:
                start, self._received = self._received[:16], b""
                raise DeviceError(
                    f"The device on {self.name} sends text without end, such as {start!r}. "
                    f"Check the port, and that baud ({self._baud}) is the device's."
                )
            # If it is this computer that was held up, the reply may be waiting in the port.
            overdue = time.monotonic() > deadline
            if not self._fill(wait=not overdue) and overdue:
                raise SilenceError(
                    f"The device on {self.name} gave no whole reply within {self.timeout_s:g} s. "
                    f"Check its power, the port, and that baud ({self._baud}) is the device's."
                )
        line, self._received = self._received[:end], self._received[end + 1 :]
        return line.decode("latin-1")

    def unasked(self, quiet_s: float = 0.0) -> list[str]:
        """The lines that have come, or that come before the port has been quiet for this long."""
        lines, deadline = [], self.deadline()
        while self._has_input(quiet_s):
            lines.append(self.receive(deadline).strip())
            if time.monotonic() > deadline:
                break
        return lines

    def _has_input(self, within_s: float) -> bool:
        end = time.monotonic() + within_s
        self._fill(wait=False)
        while not self._received.strip() and time.monotonic() < end:
            self._fill(wait=True)
        return bool(self._received.strip())

    def _fill(self, *, wait: bool) -> bool:
        """Whether anything came."""
        try:
            data = self._port.read(max(self._port.in_waiting, int(wait)))
        except Exception as error:
            raise self._lost(error) from error
        self._received += data
        return bool(data)

    def _lost(self, error: Exception) -> DeviceError:
        self.close()  # or the device may come back under another name
        return DeviceError(
            f"The port {self.name} was lost: {error}. Plug the device in again, and repeat."
        )
