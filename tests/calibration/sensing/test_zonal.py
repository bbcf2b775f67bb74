import numpy as np
import pytest

from dmctl.calibration.calibration import pixel_grid
from dmctl.calibration.sensing.zonal import Reconstructor
from dmctl.drivers import layouts
from dmctl.errors import InputError

PITCH = 0.3


def lenslets(kind, turn=0.2):
    points = layouts.hexagonal(12) if kind == "hexagonal" else layouts.square([20] * 20)
    z = (points @ [1, 1j]) * np.exp(1j * turn)
    z = z[np.abs(z) < 9.6] * PITCH
    return np.column_stack([z.real, z.imag])


def mean_slopes(surface, points):
    offsets = np.stack(pixel_grid((7, 7), PITCH / 7), axis=-1).reshape(-1, 2)
    x, y = np.moveaxis(points[:, None] + offsets, -1, 0)
    along_x = surface(x + 1e-5, y) - surface(x - 1e-5, y)
    along_y = surface(x, y + 1e-5) - surface(x, y - 1e-5)
    return np.column_stack([along_x.mean(axis=1), along_y.mean(axis=1)]) / 2e-5


def relative_error(reconstructor, made, surface):
    x, y = pixel_grid(made.shape, reconstructor.pixel)
    disc = np.hypot(x, y) <= reconstructor.radius
    return np.std((made - surface(x, y))[disc]) / np.std(surface(x, y)[disc])


def bump(x0, y0):
    return lambda x, y: 0.3 ** (((x - x0) ** 2 + (y - y0) ** 2) / (2 * PITCH) ** 2)


@pytest.mark.parametrize("kind", ["square", "hexagonal"])
@pytest.mark.parametrize(
    ("surface", "allowed"),
    [
        (lambda x, y: x - 2 * y + x * y + 3 * x**2, 1e-4),
        (lambda x, y: (x**2 + y**2) ** 2 - 8 * (x**2 + y**2) + x**3, 0.005),
        (bump(0.4, -0.7), 0.01),
        (bump(2.0, 1.7), 0.04),
    ],
    ids=["quadratic", "spherical", "actuator", "edge actuator"],
)
def test_surface_is_recovered_out_to_the_edge(kind, surface, allowed):
    points = lenslets(kind)
    reconstructor = Reconstructor(points, PITCH)
    assert reconstructor.radius > 9.3 * PITCH
    made = reconstructor(mean_slopes(surface, points))
    assert relative_error(reconstructor, made, surface) < allowed


def test_gaps_are_bridged_whether_left_out_or_marked():
    points, surface = lenslets("square"), bump(0.4, -0.7)
    slopes = mean_slopes(surface, points)
    gone = np.random.default_rng(0).random(len(points)) < 0.08
    gone &= np.hypot(*points.T) < 2
    fewer, whole = Reconstructor(points[~gone], PITCH), Reconstructor(points, PITCH)
    assert relative_error(fewer, fewer(slopes[~gone]), surface) < 0.03
    slopes[gone] = np.nan
    assert relative_error(whole, whole(slopes), surface) < 0.03


def test_stack_gives_the_same_maps_as_one_at_a_time():
    points = lenslets("hexagonal")
    reconstructor = Reconstructor(points, PITCH)
    slopes = np.random.default_rng(1).normal(size=(3, len(points), 2))
    np.testing.assert_array_equal(reconstructor(slopes)[2], reconstructor(slopes[2]))


@pytest.mark.parametrize(
    ("points", "pitch"),
    [(np.zeros((2, 2)), 1), (np.full((9, 2), np.nan), 1), (lenslets("square"), 1e-6)],
)
def test_unusable_lenslets_are_refused(points, pitch):
    with pytest.raises(InputError, match="lenslets"):
        Reconstructor(points, pitch)
