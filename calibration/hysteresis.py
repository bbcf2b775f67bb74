"""Hysteresis as a Prandtl-Ishlinskii sum of play operators: followed, inverted and fitted.

A play operator trails its input by up to its threshold, like a gear with backlash. An actuator's
deflection, in command units, is the weighted sum of the operators and of the command itself. The
command's own weight is whatever makes commands of ±1 deflect by ±1.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dmctl.arrays import Floats
from dmctl.errors import CalibrationError

Operators = Sequence[tuple[float, float]]
"""(threshold, weight) of each play operator."""

_FITTED_THRESHOLDS = (0.03, 0.07, 0.12, 0.2, 0.3, 0.45, 0.6)


class Compensator:
    """Follows the commands that a mirror is sent, and finds the one that gives a deflection.

    The mirror is taken to have come to `start` straight from a relaxed zero. Any error in that
    is forgotten after the first large swing, such as `relaxing` makes.
    """

    def __init__(self, operators: Operators, start: Floats) -> None:
        thresholds, weights = np.array([(0, 0), *sorted(operators)], dtype=float).T
        weights[0] = 1 - weights @ (1 - thresholds)
        usable = (weights >= 0) & (thresholds >= 0) & (thresholds < 1)
        if not (weights[0] > 0 and usable.all()):
            raise CalibrationError(
                "The calibration's hysteresis operators cannot be inverted. Calibrate again."
            )
        self._thresholds, self._weights = thresholds[:, None], weights
        self._gains = np.cumsum(weights)[:, None]
        self._plays = np.zeros((len(weights), len(start)))
        self.update(start)

    @property
    def deflection(self) -> Floats:
        """Where the actuators are now, as the commands that a mirror without hysteresis needs."""
        return np.asarray(self._weights @ self._plays)

    def update(self, command: Floats) -> None:
        """Record a command that was really sent."""
        self._plays = _played(self._plays, command, self._thresholds)

    def invert(self, wanted: Floats) -> Floats:
        """The command in −1..1 that takes the actuators from where they are to `wanted`."""
        gap = wanted - self.deflection
        direction = np.sign(gap)
        command = self._plays[0]
        slack = self._thresholds - direction * (command - self._plays)
        # Operators engage in order of threshold, so deflection is convex and piecewise linear in
        # travel: the piece that closes the gap soonest is the true one.
        travel = (np.abs(gap) + np.cumsum(self._weights[:, None] * slack, axis=0)) / self._gains
        return np.asarray(np.clip(command + direction * travel.min(axis=0), -1, 1))


def relaxing(swings: int = 24) -> Iterator[float]:
    """A dying oscillation from 1 to 0, which leaves an actuator with no memory of its past."""
    for swing in range(swings + 1):
        yield (-1) ** swing * (1 - swing / swings)


def fit(commands: Floats, responses: Floats) -> tuple[Operators, float]:
    """The operators that best explain one actuator's responses, and its response per deflection.

    Responses are in any unit, and NaN where none was measured. The run must begin with its widest
    swing, unmeasured, so that the earlier past does not matter.
    """
    from scipy.optimize import nnls

    reach = np.ptp(commands) / 2
    thresholds = np.array([0, *(value for value in _FITTED_THRESHOLDS if value < 0.9 * reach)])
    plays, history = np.zeros(len(thresholds)), []
    for command in commands:
        plays = _played(plays, command, thresholds)
        history.append(plays)
    known = np.isfinite(responses)
    design = np.array(history)[known]
    design -= design.mean(axis=0)
    centred = responses[known] - responses[known].mean()
    weights = nnls(design, centred * np.sign(design[:, 0] @ centred))[0]
    if weights[0] <= 0.1 * weights.sum():
        raise CalibrationError(
            "The mirror's response to small moves is too weak or erratic to model its hysteresis. "
            "Check the settling time, or calibrate without measuring hysteresis."
        )
    gain = float(weights @ (1 - thresholds))
    pairs = zip(thresholds.tolist(), (weights / gain).tolist(), strict=True)
    return tuple((threshold, weight) for threshold, weight in pairs if threshold and weight), gain


def loop_width(operators: Operators) -> float:
    """The gap between rising and falling at the middle of a full swing, over the full stroke."""
    return sum(weight * min(threshold, 1 - threshold) for threshold, weight in operators)


def _played(plays: Floats, command: Floats, thresholds: Floats) -> Floats:
    return np.minimum(np.maximum(plays, command - thresholds), command + thresholds)
