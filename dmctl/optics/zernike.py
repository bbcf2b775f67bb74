"""The values of Zernike modes. Lengths are in beam radii, w."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import eval_jacobi

from dmctl.optics.modes import Mode, peak_per_rms

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]


def radial(n: int | Ints, m: int | Ints, rho: ArrayLike) -> Floats:
    """The radial polynomial, which is 1 at rho = 1. It is not cut off there.

    The Jacobi recurrence stays accurate at orders where the textbook sum cancels to noise.
    """
    rho = np.asarray(rho, dtype=float)
    turns = np.abs(m)
    values: Floats = rho**turns * eval_jacobi((n - turns) // 2, 0, turns, 2 * rho**2 - 1)
    return values


def angular(m: int, angle: ArrayLike) -> Floats:
    """cos(m·angle) for m ≥ 0, and sin(|m|·angle) for m < 0."""
    angle = np.asarray(angle, dtype=float)
    values: Floats = np.cos(m * angle) if m >= 0 else np.sin(-m * angle)
    return values


def wavefront(modes: Iterable[Mode], x: ArrayLike, y: ArrayLike) -> Floats:
    """The sum of modes at the points (x, y), in the unit of their RMS amplitudes."""
    radius, angle = np.hypot(x, y), np.arctan2(y, x)
    total = np.zeros(np.shape(radius))
    for mode in modes:
        rho = radius / mode.ratio
        profile = np.where(rho <= 1, radial(mode.n, mode.m, np.minimum(rho, 1)), 0)
        total += mode.amplitude * peak_per_rms(mode.n, mode.m) * profile * angular(mode.m, angle)
    return total
