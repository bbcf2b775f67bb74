"""From the slopes at scattered lenslets to a wavefront map."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from dmctl.arrays import Bools, Floats
from dmctl.calibration.calibration import pixel_grid
from dmctl.errors import InputError

MIN_LENSLETS, MAX_ACROSS = 6, 256

# Just enough to carry the surface over gaps and to damp the chequerboard, which has no slope.
_STIFFNESS = 2e-4
# In pitches: a little past the corner of a square lenslet.
_LENSLET_REACH = 0.75


class Reconstructor:
    """Fits a smooth surface to the mean slope over each lenslet.

    The surface is a cubic spline with a knot per lenslet, so it holds bumps the size of an
    actuator, needs no particular grid, and keeps its curvature out to the edge of the pupil.

    `points` holds the (x, y) of one lenslet to a row, from the centre of the pupil, in the unit of
    `pitch`. Maps are in that unit times the slopes': millimetres and milliradians give microns.
    `weights` says how far each lenslet's slopes are to be trusted, from 0 to 1.
    """

    pixel: float
    """The size of a map's pixels. x grows with the column and y with the row, from the centre."""
    inside: Bools
    """[row, column]: what the lenslets cover, gaps between them included."""
    radius: float
    """Of the largest centred disc that is covered."""

    def __init__(self, points: ArrayLike, pitch: float, weights: ArrayLike = 1.0) -> None:
        centres = _in_pitches(points, pitch)
        half = float(np.abs(centres).max()) + _LENSLET_REACH
        size = max(64, math.ceil(3 * half))
        pixels = np.stack(pixel_grid((size, size), 2 * half / size), axis=-1)
        self.inside = ndimage.binary_fill_holes(KDTree(centres).query(pixels)[0] <= _LENSLET_REACH)
        outside = np.linalg.norm(pixels[~self.inside], axis=-1)
        self.radius = 0.999 * pitch * float(outside.min(initial=half))
        self.pixel = pitch * 2 * half / size

        last = math.ceil(half) + 3
        knots = np.arange(-last, last + 1.0)
        self._heights = pitch * _splines(knots, pixels[self.inside])
        self._scales = np.tile(np.sqrt(weights) * np.ones(len(centres)), 2)
        self._slopes = (sparse.diags_array(self._scales) @ _mean_slopes(knots, centres)).tocsr()
        self._bending = _bending(len(knots) - 4)
        self._solver = self._factorise(np.ones(self._slopes.shape[0], dtype=bool))

    def __call__(self, slopes: ArrayLike) -> Floats:
        """Maps [..., row, column] from slopes [..., lenslet, (x, y)], in which NaN marks a gap.

        A map has a mean of zero, and is NaN outside the pupil.
        """
        values = np.asarray(slopes, dtype=float)
        count = self._slopes.shape[0] // 2
        if values.shape[-2:] != (count, 2):
            raise InputError(
                f"Slopes of shape {values.shape} do not fit {count} lenslets. "
                "Give [..., lenslet, (x, y)]."
            )
        sets = values.swapaxes(-1, -2).reshape(-1, 2 * count) * self._scales
        maps = np.full((len(sets), *self.inside.shape), np.nan)
        for wavefront, one in zip(maps, sets, strict=True):
            known = np.isfinite(one)
            solver = self._solver if known.all() else self._factorise(known)
            heights = self._heights @ solver.solve(self._slopes.T @ np.where(known, one, 0))
            wavefront[self.inside] = heights - heights.mean()
        return maps.reshape(*values.shape[:-2], *self.inside.shape)

    def _factorise(self, known: Bools) -> Any:
        if known.sum() < max(2 * MIN_LENSLETS, known.size / 2):
            raise InputError("Over half of the slopes are missing. Check the light and the pupil.")
        seen = self._slopes[np.flatnonzero(known)]
        piston = 1e-10 * sparse.eye_array(seen.shape[1])
        normal = (seen.T @ seen + _STIFFNESS * self._bending + piston).tocsc()
        return splu(normal, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)


def _in_pitches(points: ArrayLike, pitch: float) -> Floats:
    centres = np.asarray(points, dtype=float)
    if centres.ndim != 2 or centres.shape[1] != 2 or len(centres) < MIN_LENSLETS:
        raise InputError(f"A wavefront needs the (x, y) of at least {MIN_LENSLETS} lenslets.")
    if not (0 < pitch < math.inf and np.abs(centres).max() <= pitch * MAX_ACROSS / 2):
        raise InputError(
            f"The lenslets must lie within {MAX_ACROSS // 2} pitches of the centre. "
            "Check that their positions and their pitch are finite and in the same unit."
        )
    return np.asarray(centres / pitch)


def _splines(knots: Floats, points: Floats) -> Any:
    """[point, coefficient]: the value of each two-dimensional B-spline."""
    across, down = (BSpline.design_matrix(axis, knots, 3) for axis in points.T)
    count = len(knots) - 4
    values = down.data.reshape(-1, 4, 1) * across.data.reshape(-1, 1, 4)
    columns = down.indices.reshape(-1, 4, 1) * count + across.indices.reshape(-1, 1, 4)
    starts = 16 * np.arange(len(points) + 1)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(points), count**2))


def _mean_slopes(knots: Floats, centres: Floats) -> Any:
    """A lenslet's mean slope is the difference in mean height between its opposite sides."""
    gauss = 0.5 / math.sqrt(3)

    def side(outwards: Floats) -> Any:
        along = gauss * np.abs(outwards[::-1])
        middle = centres + outwards / 2
        return (_splines(knots, middle + along) + _splines(knots, middle - along)) / 2

    return sparse.vstack([side(axis) - side(-axis) for axis in np.eye(2)]).tocsr()


def _bending(count: int) -> Any:
    """The sum of squared third differences, which costs tilt, defocus and astigmatism nothing."""
    steps = [sparse.csr_array(np.diff(np.eye(count), order, axis=0)) for order in range(4)]
    squares = [step.T @ step for step in steps]
    return sum(math.comb(3, k) * sparse.kron(squares[k], squares[3 - k]) for k in range(4))
