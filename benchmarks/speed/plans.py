"""An exact plan beside a scan of ratios in steps of 0.01 with scipy.integrate.quad.

Run: python benchmarks/plans.py. The scan for two mirrors takes a few minutes.

The scan is written as a careful user would write it: only ratios from 0.3 to 1.5, radial
integrals alone, and each search for amplitudes started from the last one's answer.
"""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import eval_legendre

from benchmarks.speed.timing import Row, timed
from dmctl.optics import Corrector, Mode, plan

RATIOS = [step / 100 for step in range(30, 151)]
CASES = {1: [Mode(6, 0, 0.3)], 2: [Mode(6, 0, 0.3), Mode(8, 0, -0.3)]}


def quad_power(terms: Sequence[tuple[int, float, float]]) -> float:
    """Of round modes, each as (n, amplitude, ratio)."""
    scaled = [(n // 2, amplitude * math.sqrt(n + 1), ratio) for n, amplitude, ratio in terms]
    *steps, edge = sorted({ratio for _, _, ratio in terms})

    def field(r: float, part: Callable[[float], float]) -> float:
        phase = 0.0
        for degree, peak, ratio in scaled:
            if r <= ratio:
                phase += peak * eval_legendre(degree, 2 * (r / ratio) ** 2 - 1)
        return 4 * r * math.exp(-2 * r * r) * part(phase)

    real, imaginary = (
        quad(field, 0, edge, args=(part,), points=steps)[0] for part in (math.cos, math.sin)
    )
    return float((real + math.exp(-2 * edge**2)) ** 2 + imaginary**2)


def quad_scan(aberration: Sequence[Mode], mirrors: int) -> float:
    """The best power that Z(4,0) on each mirror gives."""
    passive = [(mode.n, mode.amplitude, mode.ratio) for mode in aberration]

    def loss(amplitudes: Sequence[float], ratios: Sequence[float]) -> float:
        active = [(4, float(a), ratio) for a, ratio in zip(amplitudes, ratios, strict=True)]
        return 1 - quad_power(passive + active)

    best, start = 0.0, np.zeros(mirrors)
    for ratios in itertools.combinations(RATIOS, mirrors):
        found = minimize(loss, start, args=(ratios,), bounds=[(-1.5, 1.5)] * mirrors)
        best, start = max(best, 1 - found.fun), found.x
    return best


def exact_plans() -> Iterator[Row]:
    for mirrors, aberration in CASES.items():
        planning = functools.partial(plan, aberration, [Corrector([(4, 0)])] * mirrors)
        times = timed(planning, 100)
        began = time.perf_counter()
        scanned = quad_scan(aberration, mirrors)
        scan_s = time.perf_counter() - began
        terms = [(m.n, m.amplitude, m.ratio) for m in [*aberration, *planning().modes]]
        remark = f"power {quad_power(terms):.6f} against {scanned:.6f}"
        work = f"Exact plan, {mirrors} ideal mirror{'s' * (mirrors > 1)}"
        yield Row(work, "a scan with `quad`", 1 / 50, times, [scan_s], remark)
