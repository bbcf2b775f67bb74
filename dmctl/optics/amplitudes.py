"""The best amplitudes for given shapes, for many trials at once. A trial is a choice of ratios."""

from collections.abc import Callable
from dataclasses import dataclass

import daqp
import numpy as np
from numpy.typing import NDArray

from dmctl.optics.coupling import Model, sampled_loss
from dmctl.optics.zernike import Floats

Indices = NDArray[np.intp]
Restrict = Callable[[Indices, Floats, Floats], Floats]
"""(trials, curvature, wanted amplitudes) → the nearest allowed, measured by that curvature."""

_MAX_STEPS = 60


@dataclass(frozen=True, eq=False)
class Trials:
    """An aberration and the shapes that may correct it, sampled at weighted points."""

    weights: Floats
    """[trial, point], summing to one."""
    aberration: Floats
    """[trial, point]"""
    shapes: Floats
    """[trial, shape, point]: the phase per unit of amplitude."""
    restrict: Restrict
    ridge: float | Floats = 1e-10
    """The loss charged per squared amplitude, which splits work evenly between equal shapes."""

    def loss(self, amplitudes: Floats, model: Model) -> Floats:
        phase = self.aberration + _combine(amplitudes, self.shapes)
        return sampled_loss(phase, self.weights, model)


def solve_weak(trials: Trials) -> Floats:
    """The amplitudes that leave the least variance."""
    curvature, centred = _covariance(trials.shapes, trials.weights, trials.ridge)
    wanted = -_solve(curvature, _project(centred, trials.weights * trials.aberration))
    return trials.restrict(np.arange(len(wanted)), curvature, wanted)


def solve_quartic(trials: Trials) -> Floats:
    """The local maximum of the quartic nearest to zero, or zero where it has none.

    The quartic grows without bound, so each step maximises a parabola that lies below it. Such
    steps cannot jump a valley, and lose their curvature if the slope runs away.
    """
    weights, shapes, aberration = trials.weights, trials.shapes, trials.aberration
    means, cross = _project(shapes, weights), _project(shapes, weights * aberration)
    overlaps = (shapes * weights[:, None]) @ shapes.mT
    piston, square = np.vecdot(weights, aberration), np.vecdot(weights, aberration**2)
    amplitudes = np.zeros_like(means)
    rows = np.arange(len(means))
    for _ in range(4 * _MAX_STEPS):
        now = amplitudes[rows]
        total = square[rows] + np.vecdot(now, 2 * cross[rows] + _project(overlaps[rows], now))
        scale = (1 - total / 2)[:, None]
        curvature = scale[..., None] * overlaps[rows] - means[rows, None] * means[rows, :, None]
        curvature += trials.ridge * np.eye(means.shape[1])
        bounded = np.linalg.eigvalsh(curvature)[:, 0] > 0
        amplitudes[rows[~bounded]] = 0
        rows, now = rows[bounded], now[bounded]
        scale, curvature = scale[bounded], curvature[bounded]
        wanted = _solve(curvature, piston[rows, None] * means[rows] - scale * cross[rows])
        amplitudes[rows] = moved = trials.restrict(rows, curvature, wanted)
        rows = rows[np.abs(moved - now).max(axis=1) > 1e-9 * np.abs(moved).max(axis=1)]
        if not len(rows):
            break
    return amplitudes


def solve_exact(trials: Trials, start: Floats, tolerance: float) -> Floats:
    """Climb from `start` to a local maximum of the exact power, never stepping down.

    The steps are Newton's, ignoring points whose field opposes the mean. After a step that fails,
    the next uses the weak limit's curvature, which is never too small and so cannot fail.
    """
    weights, shapes, aberration = trials.weights, trials.shapes, trials.aberration
    rows = np.arange(len(start))
    curvature = _covariance(shapes, weights, trials.ridge)[0]
    trying = trials.restrict(rows, curvature, start)
    best, least = trying.copy(), np.full(len(start), np.inf)
    caution = np.full(len(start), 0.1)
    single = tolerance > 1e-7  # sines are ten times quicker in single precision
    for _ in range(_MAX_STEPS):
        along, across = _field(aberration + _combine(trying, shapes), weights, single)
        # 2(1 − |⟨exp iφ⟩|), without the subtraction that would swamp a weak phase.
        cost = np.vecdot(weights, (1 - along) ** 2 + across**2)
        cost = cost + np.vecdot(trials.ridge * trying, trying)
        gain = least[rows] - cost
        better = gain > 0
        best[rows[better]], least[rows[better]] = trying[better], cost[better]
        going = (np.abs(gain) > tolerance) & (better | (caution < 1))
        if not going.any():
            break
        caution = np.where(better, caution / 5, 1.0)
        if not going.all():
            rows, caution, better, along, across, weights, shapes, aberration = (
                each[going]
                for each in (rows, caution, better, along, across, weights, shapes, aberration)
            )
        if not better.all():
            back = ~better
            phase = aberration[back] + _combine(best[rows[back]], shapes[back])
            along[back], across[back] = _field(phase, weights[back], single)
        floor = np.maximum(caution, 1e-3)[:, None]
        curvature, centred = _covariance(shapes, weights * np.maximum(along, floor), trials.ridge)
        slope = _project(centred, weights * across) + trials.ridge * best[rows]
        trying = trials.restrict(rows, curvature, best[rows] - _solve(curvature, slope))
    return best


def nearest_within(
    curvature: Floats, wanted: Floats, rows: Floats, lowest: Floats, highest: Floats
) -> Floats:
    """The amplitudes nearest to those wanted, within bounds that must allow zero.

    The bounds apply first to the amplitudes themselves, then to `rows` @ amplitudes.
    """
    curvature = curvature / curvature.diagonal().max()
    found, _, outcome, _ = daqp.solve(
        curvature, -curvature @ wanted, rows, highest, lowest, primal_tol=1e-10
    )
    return np.asarray(found) if outcome > 0 else np.zeros_like(wanted)


def _field(phase: Floats, weights: Floats, single: bool) -> tuple[Floats, Floats]:
    """The parts of exp(iφ) along its own mean, and across it."""
    angle = phase.astype(np.float32) if single else phase
    cos, sin = np.cos(angle).astype(float, copy=False), np.sin(angle).astype(float, copy=False)
    piston = np.arctan2(np.vecdot(weights, sin), np.vecdot(weights, cos))[:, None]
    c, s = np.cos(piston), np.sin(piston)
    return cos * c + sin * s, sin * c - cos * s


def _covariance(shapes: Floats, weights: Floats, ridge: float | Floats) -> tuple[Floats, Floats]:
    """Of the shapes, which are also returned without their piston."""
    centred = shapes - (_project(shapes, weights) / weights.sum(axis=1)[:, None])[..., None]
    return (centred * weights[:, None]) @ centred.mT + ridge * np.eye(shapes.shape[1]), centred


def _project(shapes: Floats, values: Floats) -> Floats:
    return np.asarray(np.vecdot(shapes, values[:, None]))


def _combine(amplitudes: Floats, shapes: Floats) -> Floats:
    return np.asarray(np.einsum("ts,tsp->tp", amplitudes, shapes))


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0], dtype=float)
