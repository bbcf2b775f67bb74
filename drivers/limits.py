"""What a mirror may be given."""

import math
from dataclasses import dataclass, field

import numpy as np

from dmctl.arrays import Floats, Ints
from dmctl.errors import InputError

# 0.8 − 0.3 exceeds 0.5 in floating point, and must not be refused for that.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Limits:
    """Limits in command units: on each actuator, between neighbours, and on the whole pattern."""

    lowest: float = -1.0
    highest: float = 1.0
    max_neighbour_step: float = math.inf
    max_sum: float = math.inf
    """Of the commands' absolute values."""
    max_move: float = math.inf
    """A larger change is made in steps."""
    neighbours: Ints = field(default_factory=lambda: np.empty((0, 2), dtype=np.intp))
    """Pairs of actuators, one to a row."""

    def __post_init__(self) -> None:
        if not -1 <= self.lowest < self.highest <= 1:
            raise InputError(
                f"The command range {self.lowest:g} to {self.highest:g} is not usable. "
                "Give a range inside −1 to 1."
            )
        if not (self.max_neighbour_step > 0 and self.max_sum > 0 and self.max_move > 0):
            raise InputError("max_neighbour_step, max_sum and max_move must be above zero.")

    def violation(self, command: Floats) -> str | None:
        """In words, the first limit that a command breaks; None if it breaks none."""
        # argmin and argmax land on any NaN, and are several times quicker than min and max.
        if not (
            command.item(index := command.argmin()) >= self.lowest
            and command.item(index := command.argmax()) <= self.highest
        ):
            return (
                f"actuator {index} would be at {command[index]:.6g}, "
                f"outside {self.lowest:g} to {self.highest:g}"
            )
        if self.max_neighbour_step < math.inf and len(self.neighbours):
            ends = command[self.neighbours]
            steps = np.abs(ends[:, 0] - ends[:, 1])
            worst = steps.argmax()
            if steps[worst] > self.max_neighbour_step + ROUNDING:
                first, second = self.neighbours[worst]
                return (
                    f"neighbours {first} and {second} would differ by {steps[worst]:.6g}, "
                    f"over the limit of {self.max_neighbour_step:g}"
                )
        if self.max_sum < math.inf and (total := np.abs(command).sum()) > self.max_sum + ROUNDING:
            return f"the commands would sum to {total:.6g}, over the limit of {self.max_sum:g}"
        return None
