"""The off-axis interferometer: from tilted fringes to a wavefront."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from skimage.restoration import unwrap_phase

from dmctl.arrays import Bools, Floats
from dmctl.calibration.calibration import pixel_grid
from dmctl.calibration.sensing.wavefront import (
    OutOfRangeError,
    WavefrontSensor,
    require_positive,
    too_dark,
)
from dmctl.drivers.sensors import Frame
from dmctl.errors import SaturatedError

Field = NDArray[np.complex64]

_MIN_SIZE, _MAX_SIZE = 64, 128
_FEWEST_FRINGES = 8
_FAINTEST = 0.06
_MOST_SATURATED = 0.02


class Interferometer(WavefrontSensor):
    """Finds the carrier and the pupil in `first`, and demodulates later frames with them.

    Fringes cannot tell a wavefront from its negative. The rule is that they go as
    cos(2π f·r + phase), with the carrier f pointing into the half-plane 2x + y > 0, whose border
    no one aligns fringes to. Setting `sign` to −1 chooses the other half.

    `reference` is a frame of a plane wave, whose phase is taken off every map.
    """

    carrier: Floats
    """(x, y), in cycles per pixel."""
    sign = 1

    def __init__(
        self,
        first: Frame,
        *,
        pixel_um: float,
        wavelength_nm: float,
        reference: Frame | None = None,
        dark: Floats | None = None,
    ) -> None:
        super().__init__(first, pixel_um, dark)
        require_positive(wavelength_nm=wavelength_nm)
        light = self._light(first)
        _refuse_saturated(first, light.size)
        self.has_reference = reference is not None
        self.wavelength_um = wavelength_nm / 1000
        self.carrier = _find_carrier(light if reference is None else self._light(reference))
        band = _clear_band(self.carrier)

        lit, points, intensity = _survey(light, self.carrier, band)
        centre = self._centre_on(points[lit], intensity[lit])
        across = 2 * float(np.abs(points[lit] - centre).max())
        size = int(np.clip(2.5 * band * across, _MIN_SIZE, _MAX_SIZE))
        step = across / (size - 2)
        axis = (np.arange(size) - (size - 1) / 2) * step
        band = min(band, 0.5 / step)
        self._sideband = _Sideband(light.shape, self.carrier, band, *(centre[:, None] + axis))

        survey_step = points[0, 1, 0] - points[0, 0, 0]
        places = np.array(np.meshgrid(*(centre[:, None] + axis)))[::-1] / survey_step
        # Within the filter's blur of the rim, the phase is that of the light further in.
        depth = survey_step * (ndimage.distance_transform_edt(lit) - 0.5)
        self.inside = ndimage.map_coordinates(depth, places, order=1) > 1 / (3 * band)
        self.pixel_mm = step * pixel_um / 1000
        distance = np.hypot(*pixel_grid(self.inside.shape, self.pixel_mm))
        self.radius_mm = 0.999 * float(distance[~self.inside].min())
        self.ragged_mm = 3 * self.pixel_mm
        if self.radius_mm < 4 * self.pixel_mm:
            raise too_dark("round pupil")
        self.max_slope_mrad = 0.6 * band * wavelength_nm / pixel_um

        self._strength = float(np.abs(self._sideband(light)[self.inside]).mean())
        self._undo: Field | float = 1.0
        if reference is not None:
            self._undo = np.exp(-1j * np.angle(self._sideband(self._light(reference))))
        self._lit_pixels = self.inside.sum() * step**2
        self._disc = distance <= self.radius_mm

    def measure(self, frame: Frame) -> Floats:
        return self.phase(frame) * (self.wavelength_um / math.tau)

    def phase(self, frame: Frame) -> Floats:
        """The unwrapped phase in radians, with a mean of zero and NaN outside the pupil."""
        light = self._light(frame)
        _refuse_saturated(frame, self._lit_pixels)
        field = self._sideband(light) * self._undo
        if np.abs(field[self.inside]).mean() < 0.1 * self._strength:
            raise too_dark("fringes")
        wrapped = np.ma.masked_array(np.angle(field).astype(float), ~self.inside)
        phase: Floats = unwrap_phase(wrapped, rng=0).filled(np.nan)
        # A speck of dust leaves a few steps round itself. A failed unwrapping leaves a long tear.
        if count_steps(np.where(self._disc, phase, np.nan), math.pi) > len(phase) / 4:
            raise OutOfRangeError(
                "The phase has 2π steps that cannot be unwrapped: the wavefront is too steep for "
                "the fringes, or they are blurred. Tilt the reference beam for finer fringes, "
                "start from a flatter shape, or shorten the exposure."
            )
        return np.asarray(self.sign * (phase - phase[self.inside].mean()))


def count_steps(wavefront: Floats, height: float) -> int:
    """How many pairs of neighbouring pixels differ by more than this."""
    return sum(int((np.abs(np.diff(wavefront, axis=axis)) > height).sum()) for axis in (0, 1))


class _Sideband:
    """The complex field that rides on a carrier, sampled at the columns x and the rows y.

    Only the sideband's corner of the spectrum is transformed back, straight onto the small grid.
    """

    def __init__(
        self, shape: tuple[int, ...], carrier: Floats, band: float, x: Floats, y: Floats
    ) -> None:
        bins, offsets, waves = [], [], []
        for size, frequency, places in zip(shape, carrier[::-1], (y, x), strict=True):
            near = np.arange(*(round((frequency + end) * size) for end in (-band, band + 1 / size)))
            bins.append(near % size)
            offsets.append(near / size - frequency)
            waves.append(np.exp(2j * np.pi * np.outer(places, offsets[-1])).astype(np.complex64))
        self._bins = np.ix_(*bins)
        self._down, self._across = waves[0], waves[1].T
        # A soft rim, since a hard one would ring across the whole pupil.
        rim = np.clip((1 - np.hypot(offsets[0][:, None], offsets[1]) / band) / 0.3, 0, 1)
        self._window = (np.sin(np.pi / 2 * rim) ** 2 / math.prod(shape)).astype(np.float32)

    def __call__(self, light: Floats) -> Field:
        spectrum = fft.fft2(light.astype(np.float32))[self._bins]
        return np.asarray(self._down @ (spectrum * self._window) @ self._across)


def _find_carrier(light: Floats) -> Floats:
    """The frequency that stands out most from others as fine, on the positive side."""
    taper = np.outer(*(np.hanning(size) ** 0.5 for size in light.shape))
    power, tapered = (np.abs(fft.fft2((light - light.mean()) * each)) ** 2 for each in (1, taper))
    fx, fy = np.meshgrid(*(fft.fftfreq(size) for size in light.shape[::-1]))
    fineness = np.hypot(fx, fy)
    smooth = ndimage.uniform_filter(tapered, 5, mode="wrap")
    # The square of the frequency tames the skirt of the beam's own spectrum, but not its core.
    allowed = (2 * fx + fy > 0) & (fineness > _FEWEST_FRINGES / min(light.shape))
    peak = np.argmax((smooth - 3 * np.median(smooth)) * fineness**2 * allowed)
    ring = np.abs(fineness / max(fineness.flat[peak], 1e-9) - 1) < 0.1
    if not (allowed.flat[peak] and smooth.flat[peak] > 30 * np.median(smooth[ring])):
        raise too_dark("straight fringes")
    carrier = np.array([fx.flat[peak], fy.flat[peak]])
    for _ in range(2):  # the middle of the summit, which an aberration may have made broad
        near = np.hypot(fx - carrier[0], fy - carrier[1]) < _clear_band(carrier)
        summit = np.maximum(power[near] - 0.4 * power[near].max(), 0)
        carrier = np.average([fx[near], fy[near]], axis=1, weights=summit)
    return carrier


def _clear_band(carrier: Floats) -> float:
    """The sideband's radius: well short of zero frequency, and of its own aliased twin."""
    to_twin = np.linalg.norm(2 * carrier - np.rint(2 * carrier))
    return float(min(0.6 * np.linalg.norm(carrier), max(to_twin / 2, 0.02)))


def _survey(light: Floats, carrier: Floats, band: float) -> tuple[Bools, Floats, Floats]:
    """On a coarse grid: where there are fringes, each point's (x, y), and the beam's intensity."""
    step = max(1.0, max(light.shape) / 400)
    y, x = (np.arange(0, size - 1 + 1e-9, step) for size in light.shape)
    blur = 0.5 / band / step
    amplitude = np.abs(_Sideband(light.shape, carrier, band, x, y)(light)).astype(float)
    contrast = ndimage.gaussian_filter(amplitude, blur / 2)
    # A sharp edge, once blurred, lies where the contrast has fallen to about half.
    nearby = ndimage.maximum_filter(contrast, 2 * math.ceil(blur) + 1)
    # At right angles to the carrier the spectrum holds only noise.
    empty = _Sideband(light.shape, carrier[::-1] * [1, -1], band, x, y)(light)
    faintest = max(_FAINTEST * contrast.max(), 6 * float(np.percentile(np.abs(empty), 40)))
    lit = (contrast > 0.55 * nearby) & (contrast > min(faintest, 0.4 * contrast.max()))
    # The transform wraps round, so the phase is false along the borders of the frame.
    border = math.ceil(blur)
    lit &= np.pad(np.ones(np.subtract(lit.shape, 2 * border).clip(0), dtype=bool), border)
    labels, count = ndimage.label(ndimage.binary_opening(lit, iterations=border))
    if not count:
        raise too_dark("round pupil")
    lit = ndimage.binary_fill_holes(labels == 1 + np.bincount(labels.ravel())[1:].argmax())
    # The intensity goes as the fringes' amplitude squared if the other arm is uniform, and as the
    # amplitude itself if it is a copy of the beam. The mean light tells which.
    mean = _Sideband(light.shape, np.zeros(2), band / 2, x, y)(light).real[lit]
    power = max((1, 1.5, 2), key=lambda power: np.corrcoef(amplitude[lit] ** power, mean)[0, 1])
    return lit, np.stack(np.meshgrid(x, y), axis=-1), amplitude**power


def _refuse_saturated(frame: Frame, lit_pixels: float) -> None:
    if frame.saturated_pixels > _MOST_SATURATED * lit_pixels:
        raise SaturatedError(
            "The fringes saturate the camera. Shorten the exposure or dim the light."
        )
