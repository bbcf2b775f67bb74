"""Matrices of Zernike coefficients, drawn as maps."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dmctl.arrays import Floats
from dmctl.calibration.calibration import pixel_grid
from dmctl.optics.modes import Mode
from dmctl.optics.zernike import wavefront

PIXELS = 112
"""Across the pupil: about four to the finest ripple of a mode of order 25."""


def render(influence_um: Floats, modes: Sequence[Mode]) -> NDArray[np.float32]:
    """Maps whose pupil fills the array, from coefficients as [actuator, mode]."""
    x, y = pixel_grid((PIXELS, PIXELS), 2 / PIXELS)
    inside = np.hypot(x, y) <= 1
    basis = np.array([wavefront([mode], x[inside], y[inside]) for mode in modes])
    maps = np.full((len(influence_um), PIXELS, PIXELS), np.nan, dtype=np.float32)
    maps[:, inside] = influence_um @ basis
    return maps
