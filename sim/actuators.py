"""From the output that reaches a mirror to where its actuators really stand."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmctl.arrays import Floats
from dmctl.clock import Clock
from dmctl.drivers.drive import Drive
from dmctl.sim import checks
from dmctl.sim.piezos import MODELS, HysteresisModel

MAX_HYSTERESIS = 0.25


@dataclass(frozen=True)
class Flaws:
    """How a mirror falls short of its datasheet. `SimBench.add_mirror` explains each."""

    dead: Sequence[int]
    stuck: Sequence[int]
    stuck_at: float
    gain_error: float
    rest_error_rad: float
    hysteresis: float
    hysteresis_model: HysteresisModel
    lag_ms: float
    dac_bits: int | None

    def check(self, actuators: int) -> None:
        for name, indices in (("dead", self.dead), ("stuck", self.stuck)):
            for index in indices:
                checks.whole(0, actuators - 1, **{name: index})
        checks.within(-1, 1, stuck_at=self.stuck_at)
        checks.within(0, 1, gain_error=self.gain_error)
        checks.within(0, 100, rest_error_rad=self.rest_error_rad)
        checks.within(0, MAX_HYSTERESIS, hysteresis=self.hysteresis)
        checks.choice("hysteresis_model", self.hysteresis_model, MODELS)
        checks.within(0, 1e5, lag_ms=self.lag_ms)
        checks.whole(1, 32, dac_bits=self.dac_bits)


class Actuators:
    """DAC, voltage law, hysteresis, lag and faults, in that order. They start at rest."""

    def __init__(self, count: int, drive: Drive, flaws: Flaws, rng: np.random.Generator) -> None:
        flaws.check(count)
        self.output = np.full(count, float(drive.rest))
        self._drive = drive
        self._dac_bits = flaws.dac_bits
        self._lag_s = flaws.lag_ms / 1000
        self._gains = 1 + flaws.gain_error * rng.standard_normal(count)
        self._gains[[*flaws.dead, *flaws.stuck]] = 0
        self._held = np.zeros(count)
        self._held[list(flaws.stuck)] = flaws.stuck_at

        self._lock = threading.Lock()
        self._start = self._end = self._pull(self.output)
        self._moved_at = -math.inf
        piezo = MODELS[flaws.hysteresis_model]
        self._hysteresis = piezo(flaws.hysteresis, self._end) if flaws.hysteresis else None
        self._has_memory = bool(flaws.hysteresis or flaws.lag_ms)

    def receive(self, output: Floats, clock: Clock) -> None:
        """Take a new output. Without a memory of the path, all the work waits for a sensor."""
        if not self._has_memory:
            self.output = output
            return
        with self._lock:
            now, end = clock.now(), self._pull(output)
            if self._hysteresis:
                end = self._hysteresis.follow(end)
            self._start, self._end, self._moved_at = self._under_way(now), end, now
            self.output = output

    def deflection(self, clock: Clock) -> Floats:
        """Where each actuator stands now, in units of command."""
        with self._lock:
            ideal = self._under_way(clock.now()) if self._has_memory else self._pull(self.output)
        return self._gains * ideal + self._held

    def _under_way(self, now: float) -> Floats:
        if not self._lag_s:
            return self._end
        left = math.exp(-max(now - self._moved_at, 0) / self._lag_s)
        return self._end + left * (self._start - self._end)

    def _pull(self, output: Floats) -> Floats:
        # Not Drive.command: a mistake in the controller's law must not cancel itself here.
        low, high = self._drive.minimum, self._drive.maximum
        if self._dac_bits:
            step = (high - low) / (2**self._dac_bits - 1)
            output = low + step * np.rint((output - low) / step)
        if self._drive.law == "square":
            output, low, high = output * output, low * low, high * high
        return (2 * output - low - high) / (high - low)
