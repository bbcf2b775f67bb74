import time


def eventually(condition):
    """Wait for another thread or process to make this true, and return what it gave."""
    for _ in range(4000):
        if value := condition():
            return value
        time.sleep(0.005)
    raise AssertionError("It never came true.")
