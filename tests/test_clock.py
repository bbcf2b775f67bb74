import math
import types

from dmctl import clock

TICK_S = 0.0156


def test_a_short_wait_is_neither_cut_nor_rounded_up_by_the_tick_of_windows(monkeypatch):
    now = [1.0]

    def sleep(seconds):  # and it may return early
        now[0] += max(seconds / 2, 1e-5)

    def wait(seconds):
        now[0] += math.ceil(seconds / TICK_S) * TICK_S

    def coarse():
        return now[0] // TICK_S * TICK_S

    windows = types.SimpleNamespace(
        perf_counter=lambda: now[0], monotonic=coarse, time=coarse, sleep=sleep
    )
    monkeypatch.setattr(clock, "time", windows)
    for seconds in (0.002, 0.05):
        began = now[0]
        clock.Clock().sleep(seconds, types.SimpleNamespace(wait=wait))
        assert seconds <= now[0] - began < seconds + 1e-4
