"""Where actuators lie, in pitches from the mirror's centre, one (x, y) to a row."""

from collections.abc import Sequence

import numpy as np

from dmctl.arrays import Floats, Ints

_HALF_952 = (12, 16, 20, 22, 24, 26, 28, 30, 30, 32, 32, *[34] * 6)
_ROWS = (
    (4, 6, 8, 8, 8, 8, 6, 4),
    (5, 7, 9, 9, 9, 9, 9, 7, 5),
    (6, 8, *[10] * 6, 8, 6),
    (5, 7, 9, *[11] * 5, 9, 7, 5),
    (10, *[12] * 10, 10),
    (7, 9, 11, 13, 15, 17, *[19] * 7, 17, 15, 13, 11, 9, 7),
    (*_HALF_952, *reversed(_HALF_952)),
)
SQUARE_ROWS = {sum(rows): rows for rows in _ROWS}
"""The row lengths of the common square-grid mirrors, by their number of actuators."""


def square(rows: Sequence[int]) -> Floats:
    """A square grid numbered row by row, from the lowest y and the lowest x."""
    return np.array(
        [
            (column - (length - 1) / 2, row - (len(rows) - 1) / 2)
            for row, length in enumerate(rows)
            for column in range(length)
        ]
    )


def hexagonal(rings: int) -> Floats:
    """A hexagonal grid numbered from the centre outwards, each ring from +x towards +y."""
    corners = np.exp(1j * np.pi / 3 * np.arange(7))
    points = [0j] + [
        ring * corners[side] + step * (corners[side + 1] - corners[side])
        for ring in range(1, rings + 1)
        for side in range(6)
        for step in range(ring)
    ]
    return np.column_stack([np.real(points), np.imag(points)])


def usual(actuators: int) -> Floats | None:
    """The square grid that mirrors with this many actuators have, if there is one."""
    return square(SQUARE_ROWS[actuators]) if actuators in SQUARE_ROWS else None


def neighbour_pairs(positions: Floats) -> Ints:
    """The pairs of actuators that lie side by side; on a square grid, not the diagonals.

    An actuator whose position is NaN could lie next to any other, so it is paired with all.
    """
    distance = np.linalg.norm(positions[:, None] - positions[None], axis=-1)
    np.fill_diagonal(distance, np.inf)
    nearest = np.nan_to_num(distance, nan=np.inf, posinf=np.inf).min(axis=1)
    found = nearest[np.isfinite(nearest)]
    reach = 1.3 * np.maximum(nearest, np.median(found) if found.size else 0)
    apart = distance > np.maximum(reach[:, None], reach[None])
    return np.argwhere(np.triu(~apart, k=1))
