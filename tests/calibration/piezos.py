"""A second model of a piezo, unlike both the simulator's and the compensator's."""

import numpy as np


class Preisach:
    """Thousands of two-state relays beside a linear part, in a loop about 15% wide.

    Unlike the simulator's model it closes its minor loops, as real piezos do. Unlike a sum of play
    operators its loop is lopsided, since the relays are denser at low commands.
    """

    def __init__(self, actuators):
        rng = np.random.default_rng(5)
        self._down, self._up = np.sort(rng.uniform(-1, 1, (2, 3000)), axis=0)
        density = np.exp(-0.7 * (self._up - self._down) - 0.12 * (self._up + self._down))
        self._weights = 0.38 * density / density.sum()
        self._relays = np.tile(-np.sign(self._up + self._down), (actuators, 1))

    def follow(self, command):
        self._relays[command[:, None] >= self._up] = 1
        self._relays[command[:, None] <= self._down] = -1
        return 0.62 * command + self._relays @ self._weights
