"""The datasheets of the simulated mirrors: typical of their kind, and copies of no product."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dmctl.arrays import Floats
from dmctl.drivers import layouts
from dmctl.drivers.drive import Drive
from dmctl.errors import InputError
from dmctl.sim import checks

_MAX_MAP_VALUES = 2**27


@dataclass(frozen=True, eq=False)
class Preset:
    """A mirror whose actuators each raise a Gaussian bump."""

    positions: Floats
    """(x, y) of each actuator, in pitches."""
    pitch_mm: float
    radius_mm: float
    """The aperture: the part of the surface that the actuators control."""
    coupling: float
    """A bump's height one pitch from its centre, over its height at the centre."""
    stroke_um: float
    """The wavefront, not the surface, at the centre of one actuator's bump at command 1."""
    drive: Drive

    @property
    def actuators(self) -> int:
        return len(self.positions)

    @property
    def reflecting_radius_mm(self) -> float:
        """How far the surface goes on reflecting, unless a bench says otherwise."""
        return 1.5 * self.radius_mm

    def profiles(self, centres_mm: Floats, axis_mm: Floats) -> NDArray[np.float32]:
        """[actuator, point]: the bumps along one axis. A bump is the product of two of these."""
        pitches = (axis_mm - centres_mm[:, None]) / self.pitch_mm
        heights = np.exp(math.log(self.coupling) * pitches**2)
        heights[heights < 1e-9] = 0  # denormal numbers would slow every product a hundredfold
        return heights.astype(np.float32)

    def maps(self, reflecting_radius_mm: float | None = None) -> tuple[NDArray[np.float32], float]:
        """Nominal maps in µm as [actuator, row, column], NaN beyond the edge; and pixel_mm."""
        checks.length(reflecting_radius_mm=reflecting_radius_mm)
        edge_mm = reflecting_radius_mm or self.reflecting_radius_mm
        pixel_mm = min(self.pitch_mm / 3, min(self.radius_mm, edge_mm) / 24)
        half = math.ceil(edge_mm / pixel_mm)
        if self.actuators * (2 * half + 1) ** 2 > _MAX_MAP_VALUES:
            raise InputError(
                f"Maps out to {edge_mm:g} mm would be too large. Give a reflecting radius nearer "
                f"to the aperture's {self.radius_mm:g} mm."
            )
        axis_mm = np.arange(-half, half + 1, dtype=np.float64) * pixel_mm
        along_x, along_y = (self.profiles(at * self.pitch_mm, axis_mm) for at in self.positions.T)
        maps_um = np.float32(self.stroke_um) * along_y[:, :, None] * along_x[:, None, :]
        maps_um[:, np.hypot(axis_mm, axis_mm[:, None]) > edge_mm * (1 + 1e-9)] = np.nan
        return maps_um, pixel_mm


def _square(actuators: int) -> Floats:
    return layouts.square(layouts.SQUARE_ROWS[actuators])


_PIEZO = Drive(0.0, 200.0, rest=100.0, unit="V")
_COILS = Drive(-1.0, 1.0, rest=0.0, unit="V")
_MEMS = Drive(0.0, 200.0, rest=0.0, unit="V", law="square")

PRESETS = {
    # positions, pitch_mm, radius_mm, coupling, stroke_um, drive
    "hex19": Preset(layouts.hexagonal(2), 2.5, 5.0, 0.3, 2.0, _PIEZO),
    "hex37": Preset(layouts.hexagonal(3), 2.0, 6.0, 0.3, 2.0, _PIEZO),
    "square52": Preset(_square(52), 2.5, 7.5, 0.4, 3.0, _COILS),
    "square69": Preset(_square(69), 1.5, 5.25, 0.35, 2.0, _COILS),
    "square97": Preset(_square(97), 1.5, 6.75, 0.35, 2.0, _COILS),
    "square140": Preset(_square(140), 0.4, 2.2, 0.25, 1.0, _MEMS),
    "square952": Preset(_square(952), 0.3, 4.95, 0.25, 0.5, _PIEZO),
}
