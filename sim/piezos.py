"""Two models of a piezo's hysteresis. Neither depends on speed, and both loops span −1..1."""

import math
from typing import Literal

import numpy as np

from dmctl.arrays import Floats

HysteresisModel = Literal["dahl", "preisach"]
_RELAYS = 3000


class Dahl:
    """The deflection trails the command by a slack, and minor loops drift.

    Over a travel s the slack closes on ±`_limit`, the sign being that of the move, as exp(−s).
    That is integrated exactly, so the number of steps does not matter.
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


class Preisach:
    """Thousands of two-state relays beside a linear part, so minor loops close.

    The relays are denser at low commands. That makes the loop lopsided, as no sum of play
    operators is.
    """

    def __init__(self, loop_width: float, command: Floats) -> None:
        rng = np.random.default_rng(5)
        self._down, self._up = np.sort(rng.uniform(-1, 1, (2, _RELAYS)), axis=0)
        density = np.exp(-0.7 * (self._up - self._down) - 0.12 * (self._up + self._down))
        # Only the relays that span zero differ between rising and falling there.
        self._weights = loop_width * density / density[self._down * self._up < 0].sum()
        self._share = float(self._weights.sum())
        self._on = np.tile(self._up + self._down < 0, (len(command), 1))
        self.follow(command)

    def follow(self, command: Floats) -> Floats:
        """Move to a command, and return the deflection."""
        self._on |= command[:, None] >= self._up
        self._on &= command[:, None] > self._down
        return np.asarray(
            (1 - self._share) * command + 2 * (self._on @ self._weights) - self._share
        )


MODELS: dict[str, type[Dahl | Preisach]] = {"dahl": Dahl, "preisach": Preisach}
