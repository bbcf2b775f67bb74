import contextlib
from types import SimpleNamespace
from unittest import mock

from tests.service.waiting import eventually


@contextlib.contextmanager
def impatient(mirror):
    """A short deadline for a call that is to fail, and a long one for the healthy calls around."""
    serial = hasattr(mirror, "_line")
    holder, name = (mirror._line, "timeout_s") if serial else (mirror._worker, "_timeout_s")
    usual = getattr(holder, name)
    setattr(holder, name, 0.05)
    try:
        yield
    finally:
        setattr(holder, name, usual)


@contextlib.contextmanager
def hanging(mirror, emulator):
    """`impatient`, once the call is in the library: one that has not begun would never run."""
    calls = mirror._worker._calls

    def put(call):
        before = len(emulator.requests)
        calls.put(call)
        eventually(lambda: len(emulator.requests) > before)

    with impatient(mirror), mock.patch.object(mirror._worker, "_calls", SimpleNamespace(put=put)):
        yield
