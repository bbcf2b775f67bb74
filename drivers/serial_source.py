"""What voltage sources on a serial port share: a channel at a time, and getting back in step."""

import contextlib
import re
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from dmctl.arrays import Floats, Ints
from dmctl.drivers.mirror import Mirror
from dmctl.drivers.serial_line import SerialLine, SilenceError
from dmctl.drivers.wiring import Wiring
from dmctl.errors import DeviceError

_NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d*)?(?:[eE][+-]?\d+)?")
_MAX_STRAY_LINES = 200


def leading_number(reply: str) -> float | None:
    """The number that a reply starts with, whether its decimal mark is a point or a comma."""
    found = _NUMBER.match(reply)
    return float(found[0].replace(",", ".")) if found else None


class SerialSource(Mirror):
    """After any failure the device is asked who it is, and all before its answer is dropped.

    Devices answer in order, so no late reply can then be taken for a later command's.
    """

    one_by_one = True

    _identify: str
    """The query for the identity."""
    _identity_pattern: re.Pattern[str]
    _line: SerialLine
    _wiring: Wiring
    _gain: float

    _greeting = ""
    _in_step = False
    _identity_owed = False
    """Whether a query for the identity timed out, so that its answer may still come."""
    _sent: Ints | None = None
    _unanswered: frozenset[str] = frozenset()

    @abstractmethod
    def _set(self, channel: int, code: int) -> None:
        """Hook: set one channel, and check the reply."""

    @abstractmethod
    def _measure(self, channel: int) -> float | None:
        """Hook: a channel's volts, or None if the device does not tell."""

    def _prepare(self) -> None:
        """Hook: whatever must follow each identification."""

    def _check_unasked(self) -> None:
        """Hook: raise if the device has reported a fault since the last command."""

    def _write(self, output: Floats) -> None:
        codes = self._wiring.codes(output)
        with self._talking():
            self._check_unasked()
            sent, self._sent = self._sent, None
            changed = np.arange(len(codes)) if sent is None else np.flatnonzero(codes != sent)
            for index in changed if changed.size else [0]:  # a write always tests the link
                self._set(self._wiring.channels[index], int(codes[index]))
        self._sent = codes

    def _read_back(self) -> Floats | None:
        volts = []
        for channel in self._wiring.channels:
            if (measured := self._measure(channel)) is None:
                return None
            volts.append(measured * self._gain)
        return np.array(volts)

    def _release(self) -> None:
        self._line.close()

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            if not self._in_step:
                self._connect()
            yield
        except BaseException:
            self._in_step, self._sent = False, None
            self._doubt_shape()
            raise

    def _connect(self, tries: int = 1) -> None:
        self._line.open()
        for left in reversed(range(tries)):
            try:
                greeting = self._until_identity()[-1]
                break
            except SilenceError:
                if not left:
                    raise
        if self._greeting not in ("", greeting):
            raise DeviceError(
                f"The device on {self._line.name} is now {greeting}, not {self._greeting}. "
                "Check which device is plugged in where."
            )
        self._greeting = greeting
        self._prepare()
        self._in_step = True

    def _until_identity(self) -> list[str]:
        """Ask for the identity; return every line up to it, and it."""
        self._line.send(self._identify)
        deadline = self._line.deadline()
        lines: list[str] = []
        while len(lines) < _MAX_STRAY_LINES:
            try:
                lines.append(self._line.receive(deadline).strip())
            except SilenceError:
                self._identity_owed = True
                if not lines:
                    raise
                break
            if self._greeting and lines[-1].endswith(self._greeting):
                return [*lines[:-1], self._greeting]  # half of an old reply may be stuck before it
            if self._identity_pattern.fullmatch(lines[-1]):
                return lines
        raise SilenceError(
            f"The device on {self._line.name} answered {self._identify} with {lines[-1][:40]!r}, "
            f"as no {type(self).__name__} does. Check the port, the driver and baud."
        )

    def _ask(self, command: str, *, binary_bytes: int = 0) -> str:
        self._line.send(command)
        deadline = self._line.deadline()
        for _ in range(_MAX_STRAY_LINES):
            reply = self._line.receive(deadline, binary_bytes=binary_bytes)
            reply = reply if binary_bytes else reply.strip()
            if reply and reply.strip() != self._greeting:  # that one is a late answer to another
                return reply
        raise self._unexpected(command, reply)

    def _ask_optional(self, kind: str, command: str, *, binary_bytes: int = 0) -> str:
        """The reply, or "" from a live unit that ignores this kind of query."""
        if kind in self._unanswered:
            return ""
        with self._talking():
            try:
                return self._ask(command, binary_bytes=binary_bytes)
            except SilenceError:
                self._line.open()
                if len(self._until_identity()) == 1:  # otherwise the reply was only late
                    self._unanswered |= {kind}
                return ""

    def _unexpected(self, command: str, reply: str) -> DeviceError:
        return DeviceError(
            f"{self._label} answered {command!r} with {reply[:40]!r}. "
            "Check its cable and baud, and that no other program talks to it."
        )
