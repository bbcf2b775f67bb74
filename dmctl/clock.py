"""Time, passed in, so that tests never sleep."""

import threading
import time

# An event's time-out is only as fine as the system tick, 15.6 ms on Windows.
_TICK_S = 0.02


class Clock:
    """The real clock."""

    def now(self) -> float:
        """Seconds since an arbitrary start."""
        return time.perf_counter()

    def sleep(self, seconds: float, wake: threading.Event | None = None) -> None:
        """Wait at least this long, or until `wake` is set."""
        end = self.now() + seconds
        if wake is not None and seconds > _TICK_S and wake.wait(seconds - _TICK_S):
            return
        while (left := end - self.now()) > 0:
            time.sleep(left)


class ManualClock(Clock):
    """A clock that moves only when something sleeps on it."""

    def __init__(self) -> None:
        self._now = 0.0

    def now(self) -> float:
        return self._now

    def sleep(self, seconds: float, wake: threading.Event | None = None) -> None:
        self._now += max(seconds, 0.0)
