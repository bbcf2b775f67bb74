"""A small, lopsided mirror in closed form, so that a swapped or flipped axis cannot go unseen."""

import numpy as np

CENTRES = np.array([(0.5, 0.1), (-0.3, 0.45), (-0.2, -0.5), (0.1, -0.1), (0.4, 0.55)])
WIDTH = 0.45


def bumps(x, y):
    """[actuator, ...] in µm, at points in mm."""
    return np.array([np.exp(-((x - a) ** 2 + (y - b) ** 2) / WIDTH**2) for a, b in CENTRES])


def slopes(x, y):
    """[actuator, point, (x, y)] in mrad."""
    offsets = np.column_stack([x, y]) - CENTRES[:, None]
    return -2 * offsets / WIDTH**2 * bumps(x, y)[..., None]


def stack(rows=20, columns=24, pixel=0.1):
    x, y = ((np.arange(size) - (size - 1) / 2) * pixel for size in (columns, rows))
    return bumps(*np.meshgrid(x, y))


def lenslets():
    """A round mask off the centre of an oblong array, and its x and y in mm from its own centre."""
    row, column = np.indices((19, 24))
    mask = np.hypot(row - 8, column - 14) <= 7.5
    return mask, (column[mask] - 14) * 0.15, (row[mask] - 8) * 0.15


def error(calibration):
    """The largest error of a calibration's maps in the pupil, in µm, piston aside."""
    x, y = calibration.grid_mm()
    inside = calibration.measured & (np.hypot(x, y) < 0.95 * calibration.radius_mm)
    difference = calibration.maps_um[:, inside] - bumps(x[inside], y[inside])
    return np.abs(difference - difference.mean(axis=1, keepdims=True)).max()


def saved(folder, array, name="array.npy"):
    np.save(folder / name, array)
    return folder / name
