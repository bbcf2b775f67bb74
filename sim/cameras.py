"""What all simulated cameras share, and the one that looks at the focus."""

import math
from abc import abstractmethod
from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dmctl.drivers.sensors import Camera
from dmctl.errors import InputError
from dmctl.sim import checks
from dmctl.sim.detectors import Dye
from dmctl.sim.focus import Lens
from dmctl.sim.light import Cached, Field, LightPath, centred

Image = NDArray[np.float32]
MAX_SIDE = 2048


@dataclass(frozen=True)
class Chip:
    """From light to counts. `SimBench.add_camera` explains each setting."""

    exposure: float
    full_scale: int
    full_well: float | None
    read_noise: float
    background: float
    stale_frames: int

    def __post_init__(self) -> None:
        checks.within(0, 1e6, exposure=self.exposure)
        checks.whole(1, 2**24, full_scale=self.full_scale)
        checks.within(1, 1e12, full_well=self.full_well)
        checks.within(0, self.full_scale, read_noise=self.read_noise, background=self.background)
        checks.whole(0, 100, stale_frames=self.stale_frames)

    def counts(self, image: Image, rng: np.random.Generator) -> Image:
        """Digitise an image in which 1 is the peak that `exposure` refers to."""
        counts = image * float(self.exposure * self.full_scale)
        per_electron = self.full_scale / (self.full_well or math.inf)
        if per_electron > 1:
            counts = (per_electron * rng.poisson(counts / per_electron)).astype(np.float32)
            per_electron = 0
        # Where single electrons cannot be told apart, shot noise is Gaussian, and quicker to draw.
        if per_electron or self.read_noise:
            spread = np.sqrt(per_electron * counts + self.read_noise**2)
            counts += spread * rng.standard_normal(counts.shape, dtype=np.float32)
        return np.rint(counts + self.background).clip(0, self.full_scale)


class SimCamera(Camera):
    """A chip behind some optics. A subclass adds `_image`."""

    def __init__(self, light: LightPath, chip: Chip, bleaching: float = 0.0) -> None:
        self.full_scale = chip.full_scale
        self.readings = 0
        """How many frames it has given."""
        self._light, self._chip = light, chip
        self._dye = Dye(light, bleaching)
        self._rng = light.new_rng()
        self._queue: deque[Image] = deque()

    def reopen(self) -> None:
        """Undo `close`."""
        self._closed = False
        self._queue.clear()

    @abstractmethod
    def _image(self) -> Image:
        """Hook: the light on the chip, with a peak of 1 if nothing is aberrated."""

    def _grab(self) -> Image:
        with self._light.lock:
            self.readings += 1
            image = self._image() * self._dye.expose()
            while len(self._queue) <= self._chip.stale_frames:
                self._queue.append(self._chip.counts(image, self._rng))
            return self._queue.popleft()


class FocalCamera(SimCamera):
    """Made by `SimBench.add_camera`: the image of a bead, or of an extended sample."""

    identity = "Simulated focal camera"

    def __init__(
        self,
        light: LightPath,
        chip: Chip,
        *,
        sample: Literal["bead", "extended"],
        shape: tuple[int, int],
        pixels_per_waist: float,
        bleaching: float,
    ) -> None:
        checks.choice("sample", sample, ("bead", "extended"))
        checks.within(0.1, 100, pixels_per_waist=pixels_per_waist)
        check_shape(shape)
        super().__init__(light, chip, bleaching)
        self.pixels_per_waist = pixels_per_waist
        self._shape = shape
        self._scene = self._cells() if sample == "extended" else None
        self._optics = Cached(light, self._align)

    def _align(self) -> tuple[Lens, float]:
        y, x = ((np.arange(size) - size // 2) / self.pixels_per_waist for size in self._shape)
        lens = Lens(self._light.pupil, x, y)
        return lens, float(self._through(lens, self._light.pupil.perfect).max()) or 1.0

    def _image(self) -> Image:
        lens, peak = self._optics.get()
        return self._through(lens, self._light.pupil.field()) / peak

    def _through(self, lens: Lens, field: Field) -> Image:
        spot: Image = lens.intensity(field)[0]
        if self._scene is None:
            return spot
        rows, columns = self._shape
        blurred = np.fft.irfft2(self._scene * np.fft.rfft2(spot, (2 * rows, 2 * columns)))
        return np.maximum(blurred[rows:, columns:], 0).astype(np.float32)

    def _cells(self) -> NDArray[np.complex128]:
        """The spectrum of a scene of membranes and puncta, which goes on beyond the frame."""
        y, x = (centred(2 * size) / self.pixels_per_waist for size in self._shape)
        scene = np.zeros((len(y), len(x)))
        for _ in range(min(200, 4 + int(np.ptp(x) * np.ptp(y)) // 60)):
            distance = np.hypot(x - self._rng.choice(x), y[:, None] - self._rng.choice(y))
            radius = self._rng.uniform(1.5, 5)
            scene += self._rng.uniform(0.3, 1) * np.exp(-(((distance - radius) / 0.3) ** 2))
        per_waist = self.pixels_per_waist**2
        scene += per_waist * (self._rng.random(scene.shape) < 0.03 / per_waist)
        return np.fft.rfft2(scene)


def check_shape(shape: tuple[int, int]) -> None:
    """Refuse a frame that is not rows and columns, or is too large to propagate."""
    if len(shape) != 2:
        raise InputError(f"shape has {len(shape)} values. Give two, rows and then columns.")
    checks.whole(8, MAX_SIDE, rows=shape[0], columns=shape[1])
