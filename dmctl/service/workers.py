"""Threads for the requests that would hold up the daemon's loop."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Literal

import zmq

from dmctl.control.rig import PATIENCE_S
from dmctl.errors import BusyError, DmctlError
from dmctl.service import protocol

Lane = Literal["write", "read", "urgent"]
Finish = Callable[[bytes], None]

# One thread for writes keeps them in order; `rest` and `cancel` never queue behind the others.
_THREADS: dict[Lane, int] = {"write": 1, "read": 8, "urgent": 4}
_MAX_WAITING = 128


class Workers:
    """Work runs on other threads, but every method here, and each `finish`, on the loop's."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]]) -> None:
        self.bell = context.socket(zmq.PULL)
        """Readable when there is something to `collect`."""
        self.bell.bind("inproc://workers")
        self._ringer = context.socket(zmq.PUSH)
        self._ringer.connect("inproc://workers")
        self._ringing = threading.Lock()
        self._pools = {
            lane: ThreadPoolExecutor(count, f"dmctl-{lane}") for lane, count in _THREADS.items()
        }
        self.open: dict[Lane, dict[Future[bytes], Finish]] = {lane: {} for lane in _THREADS}
        self._done: deque[tuple[Lane, Future[bytes]]] = deque()
        self._writing_since = 0.0

    def submit(self, lane: Lane, work: Callable[[], bytes], finish: Finish) -> None:
        if len(self.open[lane]) >= _MAX_WAITING:
            raise BusyError("Too many requests are waiting. Send this again after their replies.")
        if lane == "write" and not self.open[lane]:
            self._writing_since = time.perf_counter()
        future = self._pools[lane].submit(work)
        self.open[lane][future] = finish
        future.add_done_callback(lambda _: self._ring(lane, future))

    def collect(self) -> None:
        """Finish what is done, and turn away writes that wait behind a slow one."""
        while self.bell.poll(0):
            self.bell.recv()
        while self._done:
            lane, future = self._done.popleft()
            if not future.cancelled():
                self.open[lane].pop(future)(future.result())
                if lane == "write":
                    self._writing_since = time.perf_counter()
        if len(self.open["write"]) > 1 and time.perf_counter() - self._writing_since > PATIENCE_S:
            self.refuse_waiting(BusyError("A slow write is under way. Send this again after it."))

    def refuse_waiting(self, error: DmctlError) -> None:
        """Answer the writes that have not begun, so that they never run."""
        for future in reversed(list(self.open["write"])):
            if future.cancel():
                self.open["write"].pop(future)(protocol.failure(error))

    def close(self) -> None:
        for pool in self._pools.values():
            pool.shutdown(wait=False, cancel_futures=True)
        with self._ringing:
            self._ringer.close(0)
        self.bell.close(0)

    def _ring(self, lane: Lane, future: Future[bytes]) -> None:
        self._done.append((lane, future))
        with self._ringing:
            if not self._ringer.closed:
                self._ringer.send(b"")
