"""The one interface of every search method. It knows phases and numbers, and no device."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from dmctl.arrays import Floats
from dmctl.control.correction.basis import Basis


@dataclass(frozen=True, eq=False)
class Reading:
    """The signal under a probe as it was really shown, which limits may have changed."""

    amplitudes: Floats
    phase: Floats
    value: float


Steps = Generator[Floats, Reading, None]
"""A search, written as a plain loop: it yields a probe's amplitudes and is sent the reading."""


class Method(ABC):
    """A search for the amplitudes that give most signal. Its first probe is the start, zero.

    Call `ask` and `tell` in turn until `ask` gives None, or stop sooner: `best` is always the
    answer so far.
    """

    def __init__(self, basis: Basis, start: Floats | None = None) -> None:
        self.basis = basis
        self.best: Floats = np.zeros(len(basis)) if start is None else start
        self.readings: list[Reading] = []
        self.notes: list[str] = []
        self._steps = self._search()
        self._probe: Floats | None = next(self._steps)

    @property
    def values(self) -> Floats:
        return np.array([each.value for each in self.readings])

    def ask(self) -> Floats | None:
        """The amplitudes to show next, or None once more readings would not help."""
        return self._probe

    def tell(self, value: float, shown: Floats | None = None) -> None:
        """Give the signal under the last probe, and the phase `shown` if it was not that asked."""
        if self._probe is None:
            raise RuntimeError("The search has ended, and wants no more readings.")
        if shown is None:
            reading = Reading(self._probe, self._probe @ self.basis.phases, value)
        else:
            reading = Reading(self.basis.amplitudes_of(shown), shown, value)
        self.readings.append(reading)
        try:
            self._probe = self._steps.send(reading)
        except StopIteration:
            self._probe = None

    @abstractmethod
    def _search(self) -> Steps:
        """Hook: yield probes, keep `best` up to date, and return when done."""
