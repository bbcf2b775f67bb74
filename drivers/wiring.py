"""How a mirror hangs on a voltage source, which cannot know what it drives."""

import math
from collections.abc import Sequence

import numpy as np

from dmctl.arrays import Floats, Ints
from dmctl.drivers.drive import Drive
from dmctl.errors import InputError


class Wiring:
    """The user's account of a mirror, checked against the source that feeds it.

    `drive` is in volts at the mirror, which are `gain` times those at the source. The source
    has the channels `available`, and divides `span_v` into `steps`.
    """

    def __init__(
        self,
        drive: Drive,
        gain: float,
        channels: Sequence[int] | None,
        *,
        available: range,
        span_v: tuple[float, float],
        steps: int,
    ) -> None:
        self.channels = list(available if channels is None else channels)
        if not self.channels or len(set(self.channels)) < len(self.channels):
            raise InputError("channels must name one channel for each actuator, and none twice.")
        for channel in self.channels:
            if channel not in available:
                raise InputError(
                    f"There is no channel {channel}: this device counts from {available[0]} "
                    f"to {available[-1]}. Correct channels."
                )
        if gain == 0 or not math.isfinite(gain):
            raise InputError(f"gain is {gain:g}. Give the amplifier's volts out per volt in.")
        self._zero_v = span_v[0] * gain
        self._step_v = (span_v[1] - span_v[0]) * gain / steps
        low, high = sorted(
            (v - self._zero_v) / self._step_v for v in (drive.minimum, drive.maximum)
        )
        if low < -1e-6 or high > steps + 1e-6:
            raise InputError(
                f"min_v and max_v ask for {drive.minimum:g} to {drive.maximum:g} V, and the device "
                f"gives {span_v[0]:g} to {span_v[1]:g} V, times a gain of {gain:g}. "
                "Narrow the range, or set gain to that of the amplifier."
            )
        self._lowest, self._highest = math.ceil(low - 1e-6), math.floor(high + 1e-6)

    def codes(self, output_v: Floats) -> Ints:
        """The nearest of the source's steps that lies inside the mirror's range."""
        nearest = np.rint((output_v - self._zero_v) / self._step_v)
        return np.clip(nearest, self._lowest, self._highest).astype(np.intp)
