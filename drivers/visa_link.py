"""Questions to an instrument over VISA, where a late reply never answers a later question."""

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from dmctl.drivers.deadline import Worker
from dmctl.drivers.device import positive
from dmctl.errors import DeviceError, InputError, SaturatedError

T = TypeVar("T")

_MAX_REPLY_BYTES = 512
_MAX_STRAY_LINES = 20
_OVER_RANGE = 9e37  # SCPI writes infinity as 9.9E37
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE)

# A reading, a recovery and a second reading: a backstop for a VISA library that ignores time-outs.
_TIMEOUTS_PER_TASK = 6


class NoReplyError(DeviceError):
    """The instrument did not answer in time."""


class VisaLink:
    """After any failure it reopens, clears, and drops all that comes before the identity.

    `greeting` is sent before each identification, and `configure` is called after it.
    """

    def __init__(
        self,
        resource: str,
        visa_library: str,
        *,
        timeout_s: float,
        baud: int,
        termination: str = "\n",
        identify: str = "*IDN?",
        greeting: Sequence[str] = (),
        configure: Callable[[], None] = lambda: None,
    ) -> None:
        if termination not in ("\n", "\r", "\r\n"):
            raise InputError('termination must be "\\n", "\\r" or "\\r\\n", in double quotes.')
        self.identity = ""
        self._name, self._library, self._baud = resource, visa_library, positive("baud", baud)
        self._timeout_s = positive("timeout_s", timeout_s)
        self._termination, self._identify = termination, identify
        self._greeting, self._configure = greeting, configure
        self._backend = visa_library or "default"
        self._session: Any = None
        self._worker = Worker(resource, _TIMEOUTS_PER_TASK * timeout_s)

    def open(self) -> None:
        import pyvisa  # noqa: F401  (a slow import must not count against the device's deadline)

        self._worker.open(lambda: self._attempt(lambda: None))

    def run(self, task: Callable[[], T]) -> T:
        """Run a task made of `ask` and `send`; if it fails, recover and run it once more."""

        def twice() -> T:
            if self._session is not None:
                try:
                    return self._attempt(task)
                except SaturatedError:
                    raise
                except DeviceError:
                    pass
            return self._attempt(task)

        return self._worker.call(twice)

    def close(self) -> None:
        self._worker.close(self._disconnect)

    def send(self, command: str) -> None:
        self._session.write_raw((command + self._termination).encode("ascii"))

    def ask(self, query: str) -> str:
        self.send(query)
        return self._receive(query)

    def ask_optional(self, query: str) -> str | None:
        """None from a live instrument that ignores this query, as SCPI does with unknown ones."""
        try:
            return self.ask(query)
        except NoReplyError:
            self._synchronise()
            return None

    def ask_number(self, query: str) -> float:
        reply = self.ask(query)
        if not _NUMBER.fullmatch(reply):
            raise DeviceError(
                f"{self._name} answered {query} with {reply[:40]!r}, which is not one number. "
                "Check the query, the cable, and that no other program talks to it."
            )
        if abs(float(reply)) >= _OVER_RANGE:
            raise SaturatedError(
                f"{self._name} is over range. Choose a higher range, or dim the light."
            )
        return float(reply)

    def errors(self, query: str) -> list[str] | None:
        """Empty the instrument's error queue. None if it has none."""
        errors = []
        for _ in range(32):
            if (reply := self.ask_optional(query)) is None:
                return None
            if re.match(r"[+-]?0+\b", reply):
                break
            errors.append(reply)
        return errors

    def _attempt(self, task: Callable[[], T]) -> T:
        try:
            if self._session is None:
                self._connect()
            return task()
        except SaturatedError:
            raise
        except Exception as error:
            self._disconnect()
            if isinstance(error, DeviceError | InputError):
                raise
            raise DeviceError(  # backends raise OSError, ValueError and even plain Exception
                f"Cannot reach {self._name} through the {self._backend} VISA backend: "
                f"{str(error).rstrip('.')}. {self._likely_causes()}"
            ) from error

    def _connect(self) -> None:
        import pyvisa

        # The manager is shared by the whole process, so it is never closed.
        manager = pyvisa.ResourceManager(self._library)
        own = type(manager.visalib).__module__.startswith("pyvisa_py")
        self._backend = "pyvisa-py" if own else str(manager.visalib.library_path)
        timeout_ms = max(round(1000 * self._timeout_s), 1)
        self._session = session = manager.open_resource(self._name, open_timeout=timeout_ms)
        session.timeout = timeout_ms
        self._session.read_termination = self._termination
        if self._name.upper().startswith(("ASRL", "COM")):
            self._session.baud_rate = self._baud
        elif not self._name.upper().endswith("SOCKET"):  # new anyway, and may clear for ever
            with contextlib.suppress(pyvisa.Error, NotImplementedError):
                session.clear()
        for command in self._greeting:
            self.send(command)
        self._synchronise()
        self._configure()

    def _synchronise(self) -> None:
        if not self._identify:  # nothing marks the end of old replies but silence
            with contextlib.suppress(NoReplyError):
                for _ in range(_MAX_STRAY_LINES):
                    self._receive("")
            return
        self.send(self._identify)
        for _ in range(_MAX_STRAY_LINES):
            reply = self._receive(self._identify, skip_identity=False)
            if reply == self.identity or not (self.identity or _NUMBER.fullmatch(reply)):
                self.identity = reply
                return
            if reply.count(",") == 3:
                break
        raise DeviceError(
            f"{self._name} answered {self._identify} with {reply[:60]!r}, "
            f"not {self.identity or 'an identity'}. Check which instrument is plugged in where."
        )

    def _receive(self, query: str, *, skip_identity: bool = True) -> str:
        from pyvisa import VisaIOError, constants

        for _ in range(_MAX_STRAY_LINES):
            try:
                raw: bytes = self._session.read_bytes(_MAX_REPLY_BYTES, break_on_termchar=True)
            except VisaIOError as error:
                if error.error_code != constants.VI_ERROR_TMO:
                    raise
                raise NoReplyError(
                    f"{self._name} did not answer {query} within {self._timeout_s:g} s, through "
                    f"the {self._backend} VISA backend. {self._likely_causes()}"
                ) from error
            if len(raw) >= _MAX_REPLY_BYTES:
                break
            reply = raw.decode("latin-1").strip()
            if reply and not (skip_identity and reply == self.identity):
                return reply
        raise DeviceError(
            f"{self._name} sends text without end, such as {raw[:16]!r}. "
            "Check the resource, and for a serial port its baud and termination."
        )

    def _disconnect(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            with contextlib.suppress(Exception):
                session.close()

    def _likely_causes(self) -> str:
        causes = "Check its power, its cable and the resource, and that no other program has it."
        if self._name.upper().startswith("USB"):
            return causes + (
                " pyvisa-py needs pyusb and libusb for USB. On Windows, a Thorlabs meter is hidden"
                " from VISA until Thorlabs' Driver Switcher has changed its driver."
            )
        if self._name.upper().startswith(("ASRL", "COM")):
            return f"{causes} Check baud ({self._baud}) and the line ending too."
        return causes
