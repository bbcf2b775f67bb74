import contextlib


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
