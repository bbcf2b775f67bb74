"""An OKO EDAC40."""

from typing import Any, Literal

import numpy as np

from dmctl.arrays import Floats
from dmctl.sim.emulators.emulator import MirrorEmulator
from dmctl.sim.emulators.wires import HOST, Tcp, Udp

# Each group of pins runs backwards through its own physical channels, a pair at a time.
_CHANNEL_OF_PIN = [
    first + pair + odd
    for first, size in ((0, 8), (8, 16), (24, 16))
    for pair in range(size - 2, -1, -2)
    for odd in (0, 1)
]
_VALUES, _OFFSETS, _GAINS, _GLOBAL_OFFSET, _SAVE = range(5)


class Edac40Emulator(MirrorEmulator):
    """States are volts by connector pin. The vendor's default `global_offset` is 0x1FFF."""

    driver = "edac40"
    faults = ("silence", "unplug")

    def __init__(self, *, protocol: Literal["udp", "tcp"] = "udp", global_offset: int = 0) -> None:
        super().__init__()
        self._protocol = protocol
        self._global_offset = global_offset
        self._registers = np.repeat([[0.0], [0x8000], [0xFFFF]], 40, axis=1)
        self._input = b""
        self._states = [self._volts()]
        self._wire = (Udp if protocol == "udp" else Tcp)(self._receive, self._lock)

    @property
    def settings(self) -> dict[str, Any]:
        return {"host": HOST, "port": self._wire.port, "protocol": self._protocol}

    def inject(self, fault: str, *, times: int | None = None, after: int = 0) -> None:
        self._catch_up()
        super().inject(fault, times=times, after=after)
        if fault == "unplug" and after == 0:
            self._wire.unplug()

    def heal(self) -> None:
        self._catch_up()
        super().heal()
        self._wire.plug()

    def close(self) -> None:
        self._wire.close()

    def _catch_up(self) -> None:
        self._wire.poll()

    def _receive(self, data: bytes) -> None:
        self._input = data if self._protocol == "udp" else self._input + data
        while len(self._input) >= 8:
            mask, command = int.from_bytes(self._input[:5], "little"), self._input[5]
            size = 8 if command >= _GLOBAL_OFFSET else max(8, 6 + 2 * mask.bit_count())
            if len(self._input) < size:
                return
            packet, self._input = self._input[:size], self._input[size:]
            self.requests.append(packet.hex(" ").upper())
            fault = self._next_fault()
            if fault == "unplug":
                self._wire.unplug()
            elif fault is None and command < _SAVE:
                words = np.frombuffer(packet[6:], "<u2")
                if command == _GLOBAL_OFFSET:
                    self._global_offset = int(words[0]) & 0x3FFF
                else:
                    self._registers[command, [n for n in range(40) if mask >> n & 1]] = words
                self._show(self._volts())

    def _volts(self) -> Floats:
        code, offset, gain = self._registers[[_VALUES, _OFFSETS, _GAINS]]
        converted = np.clip(code * (gain + 1) / 65535 + offset - 32768, 0, 65535)
        volts: Floats = 12 * (converted - 4 * self._global_offset) / 65535
        return volts[_CHANNEL_OF_PIN]
