"""From camera frames to spots and to phase."""

import functools
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.fft

from benchmarks.speed.timing import Row, in_turns
from dmctl import Mode
from dmctl.calibration.sensing.interferometer import Interferometer
from dmctl.calibration.sensing.spots import Windows
from dmctl.sim import SimBench


def spot_frame() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A frame, the centres of its lenslets, and where their spots really lie."""
    rng = np.random.default_rng(0)
    y, x = np.indices((16, 16)) - 7.5
    shifts = rng.uniform(-2, 2, (2, 16, 16, 1, 1))
    spots = 3000 * np.exp(-((x - shifts[0]) ** 2 + (y - shifts[1]) ** 2) / 4)
    frame = rng.poisson(spots + 10).swapaxes(1, 2).reshape(256, 256).astype(float)
    centres = np.indices((16, 16))[::-1].reshape(2, -1).T * 16 + 7.5
    return frame, centres, centres + shifts.reshape(2, -1).T


def centroids() -> Iterator[Row]:
    import hcipy
    from aotools import centre_of_gravity
    from pyrtc.slopes_process import compute_slopes_shwfs_optim_numba as pyrtc_kernel

    frame, centres, truth = spot_frame()
    windows = Windows(centres, 16, frame.shape)
    assert np.abs(windows.centroids(frame)[0] - truth).max() < 0.1

    grid, lenslets = hcipy.make_pupil_grid(256), hcipy.make_pupil_grid(16)
    index = np.kron(np.arange(256).reshape(16, 16), np.ones((16, 16), int)).ravel()
    estimator = hcipy.ShackHartmannWavefrontSensorEstimator(lenslets, index)
    image = hcipy.Field(frame.ravel(), grid)
    slopes, reference = np.zeros((2, 32, 16), np.float32)
    x = (np.indices((16, 16))[1] - 7.5).astype(np.float32)
    settings = np.float32(100), np.float32(16), x, 0, 0, 16

    def with_aotools() -> np.ndarray:
        return centre_of_gravity(frame.reshape((16,) * 4).swapaxes(1, 2).reshape(256, 16, 16), 0.1)

    def with_pyrtc(pixels: np.ndarray) -> np.ndarray:
        return pyrtc_kernel(pixels, slopes, reference, *settings)

    warnings.simplefilter("ignore", DeprecationWarning)
    counts = frame.astype(np.uint16)  # as a camera gives them; a dmctl frame is float64
    for pixels, name, target, peer in (
        (frame, "aotools", 1, with_aotools),
        (frame, "hcipy", 1, lambda: estimator.estimate([image])),
        (frame, "pyRTC's compiled kernel", 2, lambda: with_pyrtc(frame)),
        (counts, "pyRTC's compiled kernel", 2, lambda: with_pyrtc(counts)),
    ):
        times = in_turns(functools.partial(windows.centroids, pixels), peer, 100)
        yield Row(f"Centroids, 16 × 16 spots in 256² {pixels.dtype}", name, target, *times)


def interferogram() -> Iterator[Row]:
    bench = SimBench(aberration=[Mode(3, 1, 2.0), Mode(4, 0, 1.0)], stop=1.0)
    bench.add_mirror()
    frame = bench.add_interferometer(shape=(512, 512), beam_radius_px=230, sees_sample=True).grab()
    sensor = Interferometer(frame, pixel_um=5, wavelength_nm=920)
    times = in_turns(lambda: sensor.phase(frame), lambda: scipy.fft.fft2(frame.pixels), 20)
    yield Row("512² interferogram to unwrapped phase", "one `fft2`", 6, *times)
