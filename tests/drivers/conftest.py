import contextlib

import pytest

from dmctl.drivers.serial_line import SerialLine
from dmctl.drivers.visa_link import VisaLink
from dmctl.sim.emulators.wires import Wire

pytest.register_assert_rewrite("dmctl.drivers.contract")


@pytest.fixture
def keep():
    """Hold an emulator or a driver until the test ends; the last one kept closes first."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def lockstep(monkeypatch):
    """Emulators deal with each line before its sender goes on, for tests with a short time-out.

    A reply is then waiting or withheld, and a thread that is held up cannot pass for silence.
    """
    wires = []

    def follow(owner, name, then):
        method = getattr(owner, name)

        def followed(self, *arguments):
            method(self, *arguments)
            then(self)

        monkeypatch.setattr(owner, name, followed)

    def catch_up(_):
        for wire in wires:
            wire.poll()

    follow(Wire, "__init__", wires.append)
    follow(SerialLine, "send", catch_up)
    follow(VisaLink, "send", catch_up)
    # pyserial fails a write that was held up, even if all of it went out.
    follow(SerialLine, "_open_port", lambda line: setattr(line._port, "write_timeout", 20))
