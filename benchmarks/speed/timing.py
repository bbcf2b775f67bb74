"""Timing our work and its peer in turns, so that both meet the same machine."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Work = Callable[[], object]


@dataclass(frozen=True)
class Row:
    """Seconds for each call of ours and of the peer's, and the largest ratio that is the target."""

    work: str
    beside: str
    target: float | None
    ours: list[float]
    theirs: list[float]
    remark: str = ""

    def ratio(self, percentile: float) -> float:
        return float(np.percentile(self.ours, percentile) / np.percentile(self.theirs, percentile))

    def _verdict(self) -> str:
        if self.target is None:
            return ""
        return f"≤ {_times(self.target)}" + ("" if self.ratio(50) <= self.target else " **missed**")

    def __str__(self) -> str:
        cells = [
            self.work + (f" ({self.remark})" if self.remark else ""),
            self.beside,
            f"{duration(self.ours)} / {duration(self.theirs)}",
            _times(self.ratio(50)),
            _times(self.ratio(99)),
            self._verdict(),
        ]
        return f"| {' | '.join(cells)} |"


HEAD = (
    "| Work | Beside | Median, ours / theirs | Ratio | 99th percentile | Target |\n"
    + "|---" * 6
    + "|"
)


def timed(work: Work, calls: int) -> list[float]:
    seconds = []
    for _ in range(calls):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return seconds


def in_turns(
    ours: Work, theirs: Work, calls: int, turns: int = 10
) -> tuple[list[float], list[float]]:
    """`calls` of each in every turn, after one turn to warm up."""
    rounds = [(timed(ours, calls), timed(theirs, calls)) for _ in range(turns + 1)][1:]
    return [t for mine, _ in rounds for t in mine], [t for _, other in rounds for t in other]


def duration(seconds: list[float]) -> str:
    median = float(np.median(seconds))
    unit, scale = ("µs", 1e6) if median < 1e-3 else ("ms", 1e3) if median < 1 else ("s", 1)
    return f"{median * scale:.3g} {unit}"


def _times(ratio: float) -> str:
    return f"{ratio:.2g}×" if ratio > 0.1 else f"1/{1 / ratio:.0f}"
