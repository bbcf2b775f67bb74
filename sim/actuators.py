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


@dataclass(frozen=True)
class Flaws:
    """How a mirror falls short of its datasheet. `SimBench.add_mirror` explains each."""

    dead: Sequence[int]
    stuck: Sequence[int]
    stuck_at: float
    gain_error: float
    rest_error_rad: float
    hysteresis: float
    lag_ms: float
    dac_bits: int | None

    def check(self, actuators: int) -> None:
        for name, indices in (("dead", self.dead), ("stuck", self.stuck)):
            for index in indices:
                checks.whole(0, actuators - 1, **{name: index})
        checks.within(-1, 1, stuck_at=self.stuck_at)
        checks.within(0, 1, gain_error=self.gain_error)
        checks.within(0, 100, rest_error_rad=self.rest_error_rad)
        checks.within(0, 0.25, hysteresis=self.hysteresis)
        checks.within(0, 1e5, lag_ms=self.lag_ms)
        checks.whole(1, 32, dac_bits=self.dac_bits)


class Hysteresis:
    """Dahl's model of a piezo: the deflection trails the command by a slack.

    Over a travel s the slack closes on ±`_limit`, the sign being that of the move, as exp(−s).
    That is integrated exactly, so neither the speed nor the number of steps matters.
    """

    def __init__(self, loop_width: float, command: Floats) -> None:
        # In the steady full loop the slack is limit × at_end at ±1, and limit × at_middle at 0.
        at_end, at_middle = math.tanh(1), 1 - 1 / math.cosh(1)
        self._limit = loop_width / (at_middle + loop_width * at_end)
        self._scale = 1 / (1 - self._limit * at_end)  # so that the loop still spans −1..1
        self._command = command
        self._slack = self._limit * at_end * command

    def follow(self, command: Floats) -> Floats:
        """Move to a command, and return the deflection."""
        move = command - self._command
        goal = self._limit * np.sign(move)
        self._slack = goal + (self._slack - goal) * np.exp(-np.abs(move))
        self._command = command
        return self._scale * (command - self._slack)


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
        self._hysteresis = Hysteresis(flaws.hysteresis, self._end) if flaws.hysteresis else None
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
