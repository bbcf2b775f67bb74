"""An open bench: its devices, and who may use them when."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

from dmctl.arrays import Floats
from dmctl.clock import Clock
from dmctl.control.bench import Bench
from dmctl.control.devices import Devices
from dmctl.control.events import Events, Topic
from dmctl.control.jobs import Job
from dmctl.control.layers import OnLimit, Recipe
from dmctl.control.mirror import BenchMirror, Move, Solved
from dmctl.control.sensor import BenchSensor
from dmctl.control.sequences import Shelf
from dmctl.control.store import NewerFormatError, Store
from dmctl.drivers.sensors import Frame
from dmctl.errors import (
    BusyError,
    CalibrationError,
    CancelledError,
    DeviceError,
    InputError,
    unknown,
)

T = TypeVar("T")
PATIENCE_S = 0.25
"""How long a write waits for the one before it, and `rest` for a device that is in a call."""
_JOBS_KEPT = 32


class Rig:
    """One write or one job owns the mirrors at a time. `rest` and reading need no ownership."""

    def __init__(self, bench: Bench, clock: Clock) -> None:
        self.bench = bench
        self.wavelength_nm = bench.wavelength_nm
        self.clock = clock
        self.events = Events()
        self.warnings: list[str] = []
        self.unclean_exit = False
        self.jobs: dict[str, Job] = {}
        self.running: Job | None = None
        self.prepared = Shelf()
        self._owner = threading.Lock()
        self.closed = False
        with contextlib.ExitStack() as opened:
            self.store = Store(bench.state_dir)
            opened.callback(self.store.close)
            self.devices = Devices(bench, clock, self.events, self.store.folder)
            self.mirrors: dict[str, BenchMirror] = {}
            for name in bench.mirrors:
                self.mirrors[name] = self.devices.mirror(name)
                opened.callback(self._close_mirror, self.mirrors[name])
            self.sensors: dict[str, BenchSensor] = {}
            for name in bench.sensors:
                self.sensors[name] = self.devices.sensor(name)
                opened.callback(self.sensors[name].close)
            for sensor in self.sensors.values():
                sensor.reference = self.sensors.get(sensor.settings.reference or "")
            self.shutter = self.devices.shutter()
            opened.callback(self.shutter.close)
            self.events.listeners.append(self._shut_on_fault)
            self._start()
            self.store.keep_up_with(self.mirrors)
            self._opened = opened.pop_all()

    @property
    def instant(self) -> bool:
        """Whether every move is over before another thread could have taken it on."""
        return all(
            driver.instant and driver.settle_ms <= 5 and driver.limits.max_move >= 2
            for driver in (mirror.driver for mirror in self.mirrors.values())
        )

    def mirror(self, name: str | None) -> BenchMirror:
        return _named("mirror", name, self.mirrors, self.mirrors)

    def some_mirrors(self, name: str | None) -> list[BenchMirror]:
        """The one named, or all."""
        return list(self.mirrors.values()) if name is None else [self.mirror(name)]

    def sensor(self, name: str | None, *kinds: str) -> BenchSensor:
        """The one named; else the only sensor, or the only one of these kinds."""
        references = {each.settings.reference for each in self.sensors.values()}
        likely = {
            key: each
            for key, each in self.sensors.items()
            if each.kind in kinds and key not in references
        }
        return _named("sensor", name, self.sensors, likely or self.sensors)

    def acquire(self) -> None:
        """Take ownership for one write. `release` gives it back."""
        if not self._owner.acquire(False) and (
            self.running is not None or not self._owner.acquire(timeout=PATIENCE_S)
        ):
            job = self.running
            if job is None:
                raise BusyError("Another write is still under way. Send this again after it.")
            raise BusyError(f"A {job.kind} job is running. Wait for it, or cancel it.", job=job.id)
        if self.closed:
            self._owner.release()
            raise BusyError("The bench has been closed. Open it again.")

    def release(self) -> None:
        self._owner.release()

    @contextlib.contextmanager
    def writing(self, mirrors: Iterable[BenchMirror]) -> Iterator[None]:
        """Own the bench and lock these mirrors. On leaving, wait until they have settled."""
        mirrors = list(mirrors)
        self.acquire()
        try:
            with self.locking(mirrors):
                yield
            for mirror in mirrors:
                mirror.settle()
        finally:
            self.release()

    @contextlib.contextmanager
    def locking(self, mirrors: Iterable[BenchMirror]) -> Iterator[None]:
        with contextlib.ExitStack() as locks:
            for mirror in sorted(mirrors, key=lambda each: each.name):
                locks.enter_context(mirror.lock)
            yield

    def set_layer(
        self, mirror: BenchMirror, layer: str, recipe: Recipe, amplitudes: Floats, on_limit: OnLimit
    ) -> tuple[Floats, Floats, Solved]:
        """Solve, move and settle. Returns the command and the output that were sent, too."""
        self.acquire()  # `writing`, spelled out: this is the path that must be quick
        try:
            with mirror.lock:
                solved = mirror.solve(layer, recipe, amplitudes, on_limit)
                mirror.make(solved.move)
                sent = mirror.command, mirror.output, solved
            mirror.settle()
        finally:
            self.release()
        return sent

    def make(self, moves: Mapping[BenchMirror, Move]) -> None:
        """A joint move, of locked mirrors. If one fails, the error says what each now shows."""
        for mirror in moves:
            mirror.require_working()
        shows = dict.fromkeys(moves, "its old shape")
        for mirror, move in moves.items():
            try:
                mirror.make(move)
            except DeviceError as error:
                if len(moves) == 1:
                    raise
                shows[mirror] = "an unknown shape"
                raise _joint_failure(error, shows) from error
            shows[mirror] = "the new shape"

    def rest(self, mirrors: list[BenchMirror]) -> bool:
        """End any job and rest these mirrors, all at once. False if one is still to follow.

        A device that is stuck in a call is rested as soon as that returns.
        """
        job = self.running
        if job is not None:
            job.stopping.set()
        restings = [_Resting(mirror) for mirror in mirrors]
        done = all([resting.wait() for resting in restings])  # noqa: C419  (wait for every one)
        if job is not None and done:
            job.cancel()
        elif job is not None:
            threading.Thread(target=job.cancel, daemon=True).start()
        if failure := next((each.error for each in restings if each.error), None):
            shows = {r.mirror: "an unknown shape" if r.error else "rest" for r in restings}
            raise _joint_failure(failure, shows) if len(mirrors) > 1 else failure
        return done

    def read(self, sensor: BenchSensor) -> float:
        """A photodiode's reading, begun after every mirror has settled."""
        with self._exposing(sensor):
            value = sensor.read()
        self.events.emit("reading", sensor=sensor.name, value=value, unit=sensor.unit)
        return value

    def grab(self, sensor: BenchSensor) -> Frame:
        """A camera's frame, exposed after every mirror has settled."""
        with self._exposing(sensor):
            return sensor.grab()

    def start(self, kind: str, work: Callable[[Job], object]) -> Job:
        """Run work as a job. Check its inputs first, so that bad ones fail the call itself."""
        self.acquire()
        job = self.running = Job(kind, self, self._job_ended)
        kept = list(self.jobs.items())[1 - _JOBS_KEPT :]
        self.jobs = dict([*kept, (job.id, job)])
        threading.Thread(target=job.run, args=(work,), name=f"dmctl-{kind}", daemon=True).start()
        return job

    def job(self, job_id: str) -> Job:
        if (job := self.jobs.get(job_id)) is None:
            raise InputError(unknown("job", job_id, self.jobs))
        return job

    def close(self) -> None:
        """Rest the mirrors, keeping their layers for the next start, and let go of everything."""
        if self.closed:
            return
        self.closed = True
        for mirror in self.mirrors.values():
            mirror.abort.set()
        if (job := self.running) is not None:
            job.cancel()
        for mirror in self.mirrors.values():  # before any sensor, which may be slow to close
            self._close_mirror(mirror)
        self._opened.close()

    def _start(self) -> None:
        try:
            last = self.store.last()
        except NewerFormatError:
            raise
        except InputError as error:
            last = None
            self.warnings.append(f"{error} It is now {self.store.set_last_aside()}.")
        if last is not None and last.running:
            self.unclean_exit = True
            self.warnings.append("The last run did not exit cleanly, so it left the mirrors on.")
        for name, mirror in self.mirrors.items():
            stored = last.mirrors.get(name) if last and self.bench.on_start == "restore" else None
            mirror.resting = self.bench.on_start == "rest" or mirror.calibration is None
            try:
                if stored is not None:
                    mirror.layers, mirror.resting = stored.layers_for(mirror), stored.resting
            except CalibrationError:
                if stored is not None and stored.layers:
                    self.warnings.append(
                        f"The calibration of {name} has changed, so its layers were not restored. "
                        f"They are in {self.store.set_last_aside()}."
                    )
            with contextlib.suppress(DeviceError):  # latched, and `status` says so
                mirror.restore()

    @contextlib.contextmanager
    def _exposing(self, sensor: BenchSensor) -> Iterator[None]:
        for mirror in self.mirrors.values():
            with mirror.lock:  # a move under way ends first
                pass
            mirror.settle()
        if self.closed:
            raise CancelledError("The bench has been closed. Open it again.")
        try:
            with self.shutter.opened():
                yield
        except DeviceError as error:
            self.events.emit("fault", sensor=sensor.name, message=str(error))
            raise

    def _shut_on_fault(self, topic: Topic, details: Mapping[str, object]) -> None:
        if topic == "fault":
            with contextlib.suppress(DeviceError):
                self.shutter.shut()

    def _job_ended(self) -> None:
        self.running = None
        self.release()

    @staticmethod
    def _close_mirror(mirror: BenchMirror) -> None:
        with mirror.lock, contextlib.suppress(DeviceError):
            mirror.driver.close()


class _Resting:
    """Rests one mirror on a thread of its own, so that a stuck one holds up no other."""

    def __init__(self, mirror: BenchMirror) -> None:
        self.mirror = mirror
        self.error: DeviceError | None = None
        self._began = threading.Event()
        self._thread = threading.Thread(target=self._rest, name="dmctl-rest", daemon=True)
        mirror.abort.set()
        self._thread.start()

    def wait(self) -> bool:
        if not self._began.wait(PATIENCE_S):
            return False
        self._thread.join()
        return True

    def _rest(self) -> None:
        with self.mirror.lock:
            self._began.set()
            try:
                self.mirror.rest()
            except DeviceError as error:
                self.error = error
            finally:
                self.mirror.abort.clear()


def _joint_failure(error: DeviceError, shows: Mapping[BenchMirror, str]) -> DeviceError:
    now = {mirror.name: what for mirror, what in shows.items()}
    summary = "; ".join(f"{name} shows {what}" for name, what in now.items())
    return DeviceError(f"{error} Now {summary}.", **error.data, shows=now)


def _named(what: str, name: str | None, known: Mapping[str, T], likely: Mapping[str, T]) -> T:
    if name is None:
        if len(likely) == 1:
            return next(iter(likely.values()))
        if not known:
            raise InputError(f"This bench has no {what}. Add one to the bench file.")
        raise InputError(f"Say which {what}: {', '.join(known)}.")
    if not isinstance(name, str) or name not in known:
        raise InputError(unknown(what, name, known))
    return known[name]
