"""What all emulators share: faults on demand, and for mirrors a record of every state."""

import math
import threading
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from dmctl.arrays import Floats
from dmctl.errors import InputError, unknown


class Emulator:
    """A device, running from construction until `close`."""

    driver: ClassVar[str]
    """The name of its driver in a bench file."""
    faults: ClassVar[tuple[str, ...]] = ()

    def __init__(self) -> None:
        self.requests: list[str] = []
        """Every command or call that it has had."""
        self._lock = threading.RLock()
        self._fault: str | None = None
        self._skips, self._times = 0, math.inf

    @property
    def settings(self) -> dict[str, Any]:
        """The driver's settings that lead to this emulator."""
        raise NotImplementedError

    def inject(self, fault: str, *, times: int | None = None, after: int = 0) -> None:
        """Let `after` requests pass, then spoil `times` of them, or all until `heal`."""
        if fault not in self.faults:
            raise InputError(unknown("fault", fault, self.faults))
        with self._lock:
            self._fault, self._skips = fault, after
            self._times = math.inf if times is None else times

    def heal(self) -> None:
        """End the fault, and deliver whatever it held back."""
        with self._lock:
            self._fault = None

    def close(self) -> None:
        """Stop for good."""

    def _next_fault(self) -> str | None:
        with self._lock:
            if self._skips > 0:
                self._skips -= 1
                return None
            self._times -= 1
            return self._fault if self._times >= 0 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class MirrorEmulator(Emulator):
    """Set `on_state` to join it to optics: it is called with each new state."""

    on_state: Callable[[Floats], None] | None = None
    _states: list[Floats]

    @property
    def states(self) -> Floats:
        """Every state since power-on, as [state, channel], in volts if the device has them."""
        self._catch_up()
        return np.array(self._states)

    @property
    def output(self) -> Floats:
        """The present state."""
        self._catch_up()
        return self._states[-1].copy()

    def largest_step(self, neighbours: ArrayLike) -> float:
        """The largest difference there has ever been within any of these pairs of channels."""
        first, second = np.asarray(neighbours).T
        states = self.states
        return float(np.abs(states[:, first] - states[:, second]).max())

    def _catch_up(self) -> None:
        """Hook: act on what was sent without waiting for a reply."""

    def _show(self, state: Floats) -> None:
        self._states.append(state)
        if self.on_state is not None:
            self.on_state(state.copy())

    def _show_channel(self, index: int, value: float) -> None:
        state = self._states[-1].copy()
        state[index] = value
        self._show(state)
