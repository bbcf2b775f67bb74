"""A global search over one or two ratios: scan a grid, then close in on its best valleys.

The loss has several local minima, and a cusp wherever a corrector's edge meets another edge.
Cusps are therefore points of the grid, and nothing here uses a derivative.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmctl.optics.modes import MAX_RATIO, MIN_RATIO
from dmctl.optics.zernike import Floats

_VALLEYS = 6


@dataclass(frozen=True, eq=False)
class Solved:
    """Trials with their best amplitudes, one to a row."""

    ratios: Floats
    amplitudes: Floats
    recovery: Floats
    merit: Floats
    """The recovery less a small charge for the amplitudes, which settles ties."""

    def __getitem__(self, rows: ArrayLike) -> Self:
        return type(self)(*(column[np.asarray(rows)] for column in vars(self).values()))

    def __setitem__(self, rows: ArrayLike, other: Self) -> None:
        for name, column in vars(self).items():
            column[np.asarray(rows)] = getattr(other, name)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


Solve = Callable[[Floats, Floats | None], Solved]
"""(ratios, amplitudes to start from if a neighbour's are known) → the solved trials."""


def axis(cusps: Sequence[float], step: float) -> Floats:
    """Ratios from a tenth of the first cusp to three times the last.

    Inside an edge the spacing is `step` times that edge. Beyond the last, little changes.
    """
    stops = [max(cusps[0] / 10, MIN_RATIO), *cusps]
    pieces = [
        np.linspace(inner, outer, math.ceil((1 - inner / outer) / step), endpoint=False)
        for inner, outer in itertools.pairwise(stops)
    ]
    beyond = cusps[-1] * (1 + 2 * np.linspace(0, 1, 2 + math.ceil(0.4 / step)) ** 2)
    return np.unique(np.minimum(np.concatenate([*pieces, beyond]), MAX_RATIO))


def scan(solve: Solve, axes: Sequence[Floats], interchangeable: bool) -> tuple[Solved, Floats]:
    """Every combination of ratios: the best local maxima, and the recovery on the whole grid."""
    shape = tuple(map(len, axes))
    ratios = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    source = np.arange(len(ratios)).reshape(shape)
    if interchangeable:
        source = np.minimum(source, source.T)
    needed, source = np.unique(source, return_inverse=True)
    solved = solve(ratios[needed], None)
    merit = np.pad(solved.merit[source.reshape(shape)], 1, mode="edge")
    around = np.lib.stride_tricks.sliding_window_view(merit, (3,) * len(axes))
    around = around.reshape(len(ratios), -1)
    own = around[:, around.shape[1] // 2]
    peaks = np.unique(source.ravel()[(own >= around.max(axis=1)) & _hopeful(own, around)])
    peaks = peaks[np.argsort(-solved.merit[peaks], kind="stable")[:_VALLEYS]]
    return solved[peaks], solved.recovery[source.reshape(shape)]


def refine(
    solve: Solve, peaks: Solved, axes: Sequence[Floats], precision: float, quick: bool
) -> Solved:
    """Move each peak to the best of a stencil around it, which shrinks once that lies inside.

    Where trials are `quick`, a round costs much the same whatever its size, so it takes many.
    """
    free = np.array([len(ratios) > 1 for ratios in axes])
    if not free.any():
        return peaks
    side = (36 if quick else 5) if free.sum() == 1 else 2
    line = np.linspace(-1, 1, 2 * side + 1)
    stencil = np.array(list(itertools.product(*(line if moves else [0] for moves in free))))
    lowest, highest = np.array([ratios[[0, -1]] for ratios in axes]).T
    span = np.column_stack([_spacing(axes[i], peaks.ratios[:, i]) for i in range(len(axes))])
    for _ in range(40):
        ratios = np.clip(peaks.ratios[:, None] + span[:, None] * stencil, lowest, highest)
        starts = np.repeat(peaks.amplitudes, len(stencil), axis=0)
        solved = solve(ratios.reshape(-1, len(axes)), starts)
        merit = solved.merit.reshape(len(ratios), -1)
        # Rounding must not pull a peak off a cusp, or along a plateau.
        chosen = (merit - 1e-12 * np.abs(stencil).sum(axis=1)).argmax(axis=1)
        peaks = solved[np.arange(len(ratios)) * len(stencil) + chosen]
        inside = np.abs(stencil[chosen]).max(axis=1) < 1
        span = np.where(inside[:, None], span / side, span)
        hopeful = _hopeful(peaks.merit, merit)
        peaks, span = peaks[hopeful], span[hopeful]
        if span.max() < precision:
            break
    return peaks[np.argsort(-peaks.merit, kind="stable")]


def plateau(
    solve: Solve, best: Solved, which: int, ratios: Floats, precision: float
) -> tuple[float, float]:
    """How far one ratio may move, the amplitudes following, and keep 99% of the best recovery."""
    centre = best.ratios[0, which]
    if len(ratios) == 1:
        return float(centre), float(centre)
    # Steps grow with the distance, since a cusp's range can be a thousandth of a plateau's.
    first = 10 * precision * centre
    steps = first * 1.4 ** np.arange(math.log(ratios[-1] / first, 1.4) + 1)
    lines = np.clip(centre + np.outer([-1, 1], np.append(0, steps)), ratios[0], ratios[-1])
    trials = np.repeat(best.ratios, lines.size, axis=0)
    trials[:, which] = lines.ravel()
    recovery = solve(trials, np.repeat(best.amplitudes, lines.size, axis=0)).recovery
    ends = []
    for line, values in zip(lines, recovery.reshape(2, -1), strict=True):
        margin = values - values[0] + 0.01 * abs(values[0]) + 1e-9
        out = int(np.argmax(margin < 0))
        crossing = [out, out - 1]
        ends.append(float(np.interp(0, margin[crossing], line[crossing]) if out else line[-1]))
    return ends[0], ends[1]


def _hopeful(merit: Floats, around: Floats) -> NDArray[np.bool_]:
    """A peak that trails the best by more than its surroundings vary will not catch up."""
    return np.asarray(merit + np.ptp(around, axis=1) >= merit.max())


def _spacing(ratios: Floats, at: Floats) -> Floats:
    gaps = np.diff(ratios, prepend=ratios[0], append=ratios[-1])
    index = np.searchsorted(ratios, at)
    return np.asarray(np.maximum(gaps[index], gaps[index + 1]))
