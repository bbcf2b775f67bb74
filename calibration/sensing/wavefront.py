"""The interface of wavefront sensors, and what the two kinds have in common."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from dmctl.arrays import Bools, Floats
from dmctl.drivers.sensors import Frame
from dmctl.errors import DeviceError, InputError

MAX_PIXELS = 2**25


class OutOfRangeError(DeviceError):
    """The wavefront is too steep for the sensor. A gentler shape may still be measured."""


class WavefrontSensor(ABC):
    """Turns a camera's frames into wavefront maps on one fixed grid.

    The grid has the camera's axes, x along the columns and y along the rows, and its middle is the
    centre of the pupil, which is the beam's own centre if the beam is Gaussian and no stop cuts
    well into it. Lengths are on the camera.
    """

    pixel_mm: float
    """The size of a map's pixels."""
    pixel_um: float
    """The size of the camera's."""
    inside: Bools
    """[row, column]: where maps have values."""
    radius_mm: float
    """Of the largest centred disc that is measured."""
    ragged_mm: float
    """How far a map may reach beyond that disc when the pupil is round."""
    centre_px: tuple[float, float]
    """Where the pupil's centre lies in the frame, as (x, y)."""
    beam_radius_mm: float | None
    """w, if the light in the first frame was a Gaussian beam."""
    max_slope_mrad: float
    """The steepest wavefront that is measured well. A milliradian is a micron per millimetre."""
    has_reference: bool
    """Without a frame of a plane wave, tilt is known only against the first frame's."""

    def __init__(self, first: Frame, pixel_um: float, dark: Floats | None) -> None:
        require_positive(pixel_um=pixel_um)
        self.pixel_um = pixel_um
        self._shape = first.pixels.shape
        if len(self._shape) != 2 or min(self._shape) < 16 or first.pixels.size > MAX_PIXELS:
            raise InputError(
                f"A frame of shape {self._shape} cannot be used. Give a monochrome one, from "
                f"16 × 16 pixels to {MAX_PIXELS // 2**20} megapixels."
            )
        if dark is not None and dark.shape != self._shape:
            raise InputError(
                f"The dark frame has shape {dark.shape} and the frames {self._shape}. "
                "Take it again with the camera's present settings."
            )
        self._dark = dark

    @abstractmethod
    def measure(self, frame: Frame) -> Floats:
        """The wavefront in µm, as [row, column], with a mean of zero and NaN outside the pupil.

        A dark or saturated frame raises `DeviceError`; too steep a wavefront, `OutOfRangeError`.
        """

    def _light(self, frame: Frame) -> Floats:
        """A frame's counts above the dark frame's, once they are known to be usable."""
        if frame.pixels.shape != self._shape:
            raise DeviceError(
                f"Frames of shapes {frame.pixels.shape} and {self._shape} cannot be compared. "
                "Restore the camera's region and binning, or take a new reference."
            )
        light = frame.pixels if self._dark is None else frame.pixels - self._dark
        if not math.isfinite(light.sum()):
            raise DeviceError(
                "The frame has pixels that are not finite. Check the camera's format."
            )
        return light

    def _centre_on(self, points: Floats, intensity: Floats) -> Floats:
        """Place the pupil and the beam, given the light at each (x, y) that is lit."""
        centre, radius = _rim(points)
        self.beam_radius_mm = None
        if (beam := _gaussian(points - centre, intensity, radius)) is not None:
            offset, w = beam
            self.beam_radius_mm = w * self.pixel_um / 1000
            if w < 1.25 * radius:
                centre = centre + offset
        self.centre_px = (float(centre[0]), float(centre[1]))
        return centre


def too_dark(what: str) -> DeviceError:
    return DeviceError(
        f"The frame is dark, or shows no {what}. "
        "Check the laser, the shutter, the alignment and the camera's exposure."
    )


def require_positive(**settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"The sensor's {name} is {value:g}. Give a number above zero.")


def _rim(points: Floats) -> tuple[Floats, float]:
    """The centre and radius of a round pupil that these (x, y) fill, even if part is cut off.

    A straight cut puts almost no corner on the convex hull, so the hull follows the round rim.
    """
    try:
        rim = points[ConvexHull(points).vertices]
    except QhullError as error:
        raise too_dark("round pupil") from error
    for _ in range(3):
        design = np.column_stack([2 * rim, np.ones(len(rim))])
        centre = np.linalg.lstsq(design, (rim**2).sum(axis=1))[0][:2]
        radii = np.linalg.norm(rim - centre, axis=1)
        rim = rim[radii >= 0.95 * np.median(radii)]
    return np.asarray(centre), float(np.median(radii))


def fit_profile(points: Floats, intensity: Floats) -> tuple[Floats, Floats]:
    """The terms in x, y, r² and 1 of the light's logarithm, and how far each point lies above."""
    design = np.column_stack([points, (points**2).sum(axis=1), np.ones(len(points))])
    logarithm = np.log(np.maximum(intensity, 1e-3 * intensity.max()))
    weights = np.maximum(intensity, 0)
    for _ in range(4):  # what the rim, dust or a steep slope has dimmed is dropped
        terms = np.linalg.lstsq(design * weights[:, None], logarithm * weights)[0]
        excess = logarithm - design @ terms
        weights = np.maximum(intensity, 0) * (np.abs(excess) <= 3 * np.median(np.abs(excess)))
    return terms, excess


def _gaussian(points: Floats, intensity: Floats, radius: float) -> tuple[Floats, float] | None:
    """The centre and w of the Gaussian beam that lights a pupil of this radius, if one does."""
    terms, excess = fit_profile(points, intensity)
    if terms[2] * radius**2 > -0.3 or np.median(np.abs(excess)) > 0.1:
        return None
    centre = -terms[:2] / (2 * terms[2])
    return (centre, math.sqrt(-2 / terms[2])) if np.linalg.norm(centre) < radius / 2 else None
