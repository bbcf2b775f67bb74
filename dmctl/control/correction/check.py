"""The last word on a run: is the new shape really better than the old one?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

FEWEST, MOST = 3, 31
_BY_CHANCE = 0.001  # at the first look. Later ones are stricter, and all come to under 0.5%


@dataclass(frozen=True)
class Comparison:
    before: float
    after: float
    noise: float
    """The standard deviation of one reading."""
    better: bool


def readings_kept_back(max_readings: int) -> int:
    """How much of a budget the search must leave for the check. It is odd."""
    return 2 * min(max(max_readings // 20, 1), 7) + 1


def compare(
    read_new: Callable[[], float],
    read_old: Callable[[], float],
    budget: int,
    searched: Sequence[float] = (),
    first: float | None = None,
) -> Comparison:
    """Read new, old, new, … until a t-test finds a gain or a loss, or the budget ends.

    Both shapes' readings have the same mean time, so steady bleaching or drift favours neither.
    `first` is an earlier reading of the old shape. It only helps to judge the noise.
    """
    new, old = [read_new()], []
    while True:
        old.append(read_old())
        new.append(read_new())
        count = len(new) + len(old)
        olds = [first, *old] if first is not None and count == FEWEST else old
        freedom = len(new) + len(olds) - 2
        scatter = np.sqrt((len(new) * np.var(new) + len(olds) * np.var(olds)) / freedom)
        # A photon counter or a coarse meter repeats itself by chance, and has noise all the same.
        gaps = np.diff(np.unique([*searched, *new, *old]))
        noise = float(max(scatter, gaps.min() / 2 if len(gaps) and not scatter else 0))
        gain = np.mean(new) - np.mean(old)
        error = noise * np.sqrt(1 / len(new) + 1 / len(old))
        needed = stdtrit(freedom, 1 - _BY_CHANCE * FEWEST / count) * error
        hopeless = count >= 5 and gain <= error * (count - 5) / 8
        if abs(gain) > needed or hopeless or count + 2 > min(budget, MOST):
            return Comparison(float(np.mean(old)), float(np.mean(new)), noise, bool(gain > needed))
