"""A whole bench for the real drivers: emulated devices, joined by the simulated optics."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self, TypeVar

from dmctl.errors import InputError, unknown
from dmctl.optics.modes import Mode
from dmctl.sim.bench import SimBench
from dmctl.sim.emulators.camera import CameraEmulator
from dmctl.sim.emulators.edac40 import Edac40Emulator
from dmctl.sim.emulators.emulator import MirrorEmulator
from dmctl.sim.emulators.meters import ThorlabsPmEmulator
from dmctl.sim.emulators.qontrol import QontrolEmulator
from dmctl.sim.emulators.stahl import StahlEmulator
from dmctl.sim.presets import PRESETS

T = TypeVar("T")
Source = Literal["qontrol", "stahl", "edac40"]

# How to make each source, its first channel, and the gain of the amplifier after it.
_SOURCES: dict[str, tuple[Callable[[], MirrorEmulator], int, float]] = {
    "qontrol": (lambda: QontrolEmulator(modules=5), 0, 20.0),
    "stahl": (lambda: StahlEmulator(channels=40), 1, 1.0),  # more than any known unit has
    "edac40": (Edac40Emulator, 0, 20.0),
}
_SAMPLE = (Mode(2, 2, 0.4), Mode(3, -1, 0.3), Mode(4, 0, 0.3))


class EmulatedBench:
    """A piezo mirror on a voltage source, a Shack-Hartmann camera, a sample and a power meter.

    `mirror`, `wavefront` and `meter` are the emulators, and `optics` holds the truth.
    """

    preset = "hex37"

    def __init__(
        self, source: Source = "qontrol", *, aberration: Sequence[Mode] = _SAMPLE, seed: int = 0
    ) -> None:
        if source not in _SOURCES:
            raise InputError(unknown("voltage source", source, _SOURCES))
        emulate, self._first_channel, self._gain = _SOURCES[source]
        self.optics = SimBench(aberration=aberration, seed=seed)
        self._piezo = piezo = self.optics.add_mirror(self.preset)
        self._lenslets = self.optics.add_shack_hartmann(lenslets=14, focal_mm=5.0)
        photodiode = self.optics.add_photodiode()
        with contextlib.ExitStack() as running:
            self.mirror = running.enter_context(emulate())
            self.mirror.on_state = lambda volts: piezo.receive(
                self._gain * volts[: piezo.actuators]
            )
            self.mirror.on_state(self.mirror.output)
            self.meter = running.enter_context(ThorlabsPmEmulator(self._later(photodiode.read)))
            self.wavefront = running.enter_context(CameraEmulator(self._later(self._lenslets.grab)))
            self._running = running.pop_all()

    @property
    def tables(self) -> dict[str, dict[str, Any]]:
        """The bench file that leads here, by section; "" is its top level."""
        piezo, lenslets, first = self._piezo, self._lenslets, self._first_channel
        return {
            "": {"wavelength_nm": self.optics.wavelength_nm},
            "mirrors.dm1": {
                "driver": self.mirror.driver,
                **self.mirror.settings,
                "min_v": piezo.drive.minimum,
                "max_v": piezo.drive.maximum,
                "rest_v": 0.0,
                "gain": self._gain,
                "channels": list(range(first, first + piezo.actuators)),
                "pitch_mm": piezo.pitch_mm,
                "layout": PRESETS[self.preset].positions.round(4).tolist(),
            },
            "mirrors.dm1.beam": {"radius_mm": piezo.beam_radius_mm},
            "sensors.meter": {"driver": self.meter.driver, **self.meter.settings},
            "sensors.wavefront": {
                "driver": self.wavefront.driver,
                **self.wavefront.settings,
                "kind": "shack_hartmann",
                **{key: getattr(lenslets, key) for key in ("pixel_um", "focal_mm", "lenslet_um")},
            },
        }

    def close(self) -> None:
        self._running.close()

    def _later(self, sense: Callable[[], T]) -> Callable[[], T]:
        """Sense only once the mirror has dealt with all it was sent: an EDAC40 never says so."""

        def after_the_mirror() -> T:
            self.mirror._catch_up()
            return sense()

        return after_the_mirror

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
