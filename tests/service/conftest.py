import pytest

from dmctl import Daemon
from dmctl.clock import ManualClock
from tests.benches import wired_bench


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture
def served(tmp_path, clock):
    """A daemon's address, and the wires of its devices."""
    path, wires = wired_bench(tmp_path, "service.watchdog_s = 60")
    with Daemon(path, bind="tcp://127.0.0.1:*", clock=clock) as daemon:
        yield daemon.address, wires
        for wire in wires.values():
            wire.free.set()
