"""The voltage law: from a command, linear in deflection, to what the device is sent."""

import functools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dmctl.arrays import Floats
from dmctl.errors import InputError

Law = Literal["linear", "square"]


@dataclass(frozen=True)
class Drive:
    """Outputs at commands −1 and 1 and at rest, in `unit`.

    Under the `square` law deflection goes as the output squared, as on a membrane or a MEMS.
    """

    minimum: float = -1.0
    maximum: float = 1.0
    rest: float = 0.0
    unit: str = "fraction"
    law: Law = "linear"

    def __post_init__(self) -> None:
        if not -math.inf < self.minimum < self.maximum < math.inf:
            raise InputError(
                f"The output range {self.minimum:g} to {self.maximum:g} {self.unit} is not usable. "
                "Give a finite minimum below the maximum."
            )
        if not self.minimum <= self.rest <= self.maximum:
            raise InputError(
                f"The rest output {self.rest:g} {self.unit} is outside the range "
                f"{self.minimum:g} to {self.maximum:g}. Correct one of them."
            )
        if self.law not in ("linear", "square"):
            raise InputError(f"Unknown law {self.law!r}. Use linear or square.")
        if self.law == "square" and self.minimum < 0:
            raise InputError("A square law cannot pass through zero. Give a minimum of 0 or more.")

    def output(self, command: Floats) -> Floats:
        """The output for a command in −1..1."""
        if self.minimum == -1 and self.maximum == 1:
            return command
        one, start, slope, highest = self._constants
        output = start + (command + one) * slope
        if self.law == "square":
            output = np.sqrt(output)
        return np.minimum(output, highest)  # rounding must not step over the end of the range

    def command(self, output: Floats) -> Floats:
        """The command that gives an output."""
        power = 2 if self.law == "square" else 1
        low, high = self.minimum**power, self.maximum**power
        return 2 * (output**power - low) / (high - low) - 1

    @functools.cached_property
    def _constants(self) -> list[Floats]:
        """As arrays, with which numpy works twice as fast as with floats."""
        power = 2 if self.law == "square" else 1
        low, high = self.minimum**power, self.maximum**power
        return [np.array(value, float) for value in (1, low, (high - low) / 2, self.maximum)]
