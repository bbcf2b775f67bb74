"""ALPAO mirrors, through the vendor's SDK."""

import ctypes
import threading
from pathlib import Path

from dmctl.arrays import Floats
from dmctl.drivers import layouts
from dmctl.drivers.deadline import Worker
from dmctl.drivers.mirror import Mirror
from dmctl.drivers.vendor import asdk
from dmctl.drivers.vendor.library import serial_bytes, text
from dmctl.errors import DeviceError

# The SDK keeps one list of errors for the whole process.
_OPENING = threading.Lock()


class Alpao(Mirror):
    """Commands of −1 to 1 go to the SDK as they are. Rest is all zeros."""

    def __init__(self, *, serial: str, library: Path | None = None, timeout_s: float = 2.0) -> None:
        name = serial_bytes(serial)
        self.identity = f"ALPAO {serial}"
        self._sdk = asdk.bind(library)
        self._handle: int | None = None
        self._worker = Worker(self.identity, timeout_s, exclusive=True)
        with self._opening(), _OPENING:
            actuators = self._worker.open(lambda: self._open(name))
            super().__init__(actuators, identity=self.identity, positions=layouts.usual(actuators))

    def _open(self, serial: bytes) -> int:
        self._errors()
        stale = self._errors()  # empty, unless reading an error fails to remove it
        self._handle = self._sdk.asdkInit(serial)
        errors = self._errors()
        # Without its configuration file the SDK may still give a handle, and only note the error.
        if not self._handle or errors.items() - stale.items():
            raise self._error("open", errors)
        count = ctypes.c_double()
        if self._sdk.asdkGet(self._handle, b"NbOfActuator", count) or not 1 <= count.value < 1e5:
            raise self._error("count its actuators", self._errors())
        return round(count.value)

    def _write(self, output: Floats) -> None:
        def send() -> None:
            if self._sdk.asdkSend(self._handle, output):
                raise self._error("take a command", self._errors())

        self._worker.call(send)

    def _release(self) -> None:
        def release() -> None:
            if self._handle:
                if self._written and self._sdk.has("asdkReset"):
                    self._sdk.asdkReset(self._handle)
                self._sdk.asdkRelease(self._handle)

        self._worker.close(release)

    def _errors(self) -> dict[int, str]:
        errors = {}
        code, message = ctypes.c_uint32(), ctypes.create_string_buffer(512)
        for _ in range(32):
            # Success means that there was an error to deliver.
            if self._sdk.asdkGetLastError(code, message, len(message) - 1) or not code.value:
                break
            errors[code.value] = text(message.value)
        return errors

    def _error(self, doing: str, errors: dict[int, str]) -> DeviceError:
        said = "; ".join(f"{message} (error {code:#x})" for code, message in errors.items())
        remedy = (
            "Check the serial, the electronics' power and cable, and that nothing else uses it."
        )
        if any(code in asdk.CONFIGURATION_ERRORS for code in errors):
            remedy = (
                "Check the serial, and that the mirror's .acfg file is in the folder that the "
                "environment variable ACECFG names."
            )
        return DeviceError(
            f"{self.identity} could not {doing}: {said or 'no reason given'}. {remedy}"
        )
