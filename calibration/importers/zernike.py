"""Matrices of Zernike coefficients, drawn as maps."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dmctl.arrays import Floats
from dmctl.calibration.calibration import Calibration, pixel_grid
from dmctl.calibration.importers.options import Options
from dmctl.errors import InputError
from dmctl.optics.modes import Mode, orders_of, peak_per_rms
from dmctl.optics.zernike import wavefront

PIXELS = 112
"""Across the pupil: about four to the finest ripple of a mode of order 25."""

OPTIONS = ("index", "first_index", "norm", "wavelength_nm")

# A control matrix is often cut to a lower rank and then rounded, which leaves specks this small.
_RANK_TOLERANCE = 1e-4


def questions(shape: tuple[int, ...], options: Options) -> dict[str, str]:
    return options.missing("index", "first_index", "norm") | options.missing_for_wavefront()


def from_influence(matrix: Floats, options: Options) -> Calibration:
    """From the coefficients that each actuator makes, as [actuator, mode]."""
    modes = _modes(matrix, options)
    return Calibration(
        maps_um=render(matrix * (options.wavefront_um * options.gain), modes),
        pixel_mm=2 / PIXELS,
        radius_mm=1,
        flat=np.zeros(len(matrix)),
        lengths_on_mirror=False,
        notes={
            "modes": f"{len(modes)}, up to order {max(mode.n for mode in modes)}. Finer detail, "
            "which modes at a small ratio need, is not in the file."
        },
    )


def from_control(matrix: Floats, options: Options) -> Calibration:
    """From the command that makes each mode, as [actuator, mode].

    Its pseudo-inverse is the influence matrix that gives these commands back.
    """
    _modes(matrix, options)
    influence = np.linalg.pinv(matrix, rtol=_RANK_TOLERANCE).T.astype(float)
    influence[~matrix.any(axis=1)] = 0
    return from_influence(influence, options)


def _modes(matrix: Floats, options: Options) -> list[Mode]:
    """The mode that a coefficient of one stands for, in each column."""
    assert options.index is not None
    assert options.first_index is not None
    if matrix.ndim != 2:
        raise InputError(f"An array of shape {matrix.shape} is no Zernike matrix. Check --kind.")
    if (bad := np.argwhere(~np.isfinite(matrix)) + 1).size:
        raise InputError(
            f"Value {bad[0, 1]} of actuator {bad[0, 0]} is missing or not finite. Correct it."
        )
    indices = range(options.first_index, options.first_index + matrix.shape[1])
    try:
        orders = [orders_of(options.index, index) for index in indices]
        if options.index == "fringe" and indices[-1] == 37:
            orders[-1] = (12, 0)  # the standard 37-term list breaks its rule for the last term
        peak = options.norm == "peak"
        return [Mode(n, m, 1 / peak_per_rms(n, m) if peak else 1.0) for n, m in orders]
    except ValueError as error:
        raise InputError(
            f"The matrix would hold {options.index} modes {indices[0]} to {indices[-1]}: {error} "
            "Check --first-index and --actuator-axis."
        ) from error


def render(influence_um: Floats, modes: Sequence[Mode]) -> NDArray[np.float32]:
    """Maps whose pupil fills the array, from coefficients as [actuator, mode]."""
    x, y = pixel_grid((PIXELS, PIXELS), 2 / PIXELS)
    inside = np.hypot(x, y) <= 1
    basis = np.array([wavefront([mode], x[inside], y[inside]) for mode in modes])
    maps = np.full((len(influence_um), PIXELS, PIXELS), np.nan, dtype=np.float32)
    maps[:, inside] = influence_um @ basis
    return maps
