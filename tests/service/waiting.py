import threading
import time


def eventually(condition):
    """Wait for another thread or process to make this true, and return what it gave."""
    for _ in range(4000):
        if value := condition():
            return value
        time.sleep(0.005)
    raise AssertionError("It never came true.")


def hold_up(monkeypatch, owner, name):
    """Events: that a call of this function has been reached, and that it may go on."""
    reached, go_on, function = threading.Event(), threading.Event(), getattr(owner, name)

    def held_up(*arguments):
        if not reached.is_set():
            reached.set()
            assert go_on.wait(20)
        return function(*arguments)

    monkeypatch.setattr(owner, name, held_up)
    return reached, go_on
