"""Kill the daemon at random moments while it writes and saves, and check each restart."""

import random
import threading

from benchmarks.drills.process import SIMULATED, Served, call, connect


def run(folder, count, seed=0):
    bench_file = folder / "bench.toml"
    bench_file.write_text(SIMULATED)
    rng = random.Random(seed)
    saved = {}  # the levels that each name may hold: the acknowledged one, and any sent since
    sent = {0.0}
    acknowledged = half_written = 0
    for number in range(count + 1):
        with Served(bench_file) as served, connect(served.wait_for_address()) as socket:
            status = call(socket, served, "status")
            assert status["unclean_exit"] == (number > 0)
            assert len(status["warnings"]) == (number > 0), status["warnings"]
            assert _level(status) in sent
            for name, levels in saved.items():
                level = _level(call(socket, served, "load", name=name))
                assert level in levels, f"{name} holds {level}, not one of {levels}"
                saved[name] = {level}
            if number == count:
                break

            # Long enough to take in two of the daemon's own writes of its present layers.
            killer = threading.Timer(rng.uniform(0, 0.55), served.kill)
            killer.start()
            while True:
                # Most names are written over again and again; one is left alone for good.
                name = f"kept {number}" if rng.random() < 0.2 else f"reused {rng.randrange(8)}"
                sent.add(level := rng.uniform(-1, 1))
                if call(socket, served, "set_actuators", command=[level] * 37) is None:
                    break
                saved.get(name, set()).add(level)
                if call(socket, served, "save", name=name) is None:
                    break
                saved[name] = {level}
                acknowledged += 1
            killer.join()
        half_written += any(folder.rglob("*.tmp"))
    return {
        "kills": count,
        "kills that cut a file short": half_written,
        "acknowledged saves": acknowledged,
        "names, each checked at every later start": len(saved),
    }


def _level(reply):
    (level,) = set(reply["mirrors"]["dm"]["command"])
    return level
