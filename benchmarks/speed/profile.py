"""Where the time of one command goes. Each part runs alone, so this reaches into the internals."""

import json
import timeit
from collections.abc import Iterator

import numpy as np

from benchmarks.speed.local import bench_text, some_modes
from dmctl import Controller
from dmctl.control.bench import parse_bench
from dmctl.control.layers import split
from dmctl.service import protocol


def profile() -> Iterator[str]:
    modes = some_modes()
    params = {"modes": [vars(mode) for mode in modes]}
    frame = json.dumps({"jsonrpc": "2.0", "method": "set_modes", "params": params}).encode()
    with Controller(parse_bench(bench_text(97))) as bench:
        mirror, shaped = bench._rig.mirror(None), bench.set_modes(modes)
        recipe, amplitudes = split(modes)
        basis, move = mirror.solver.basis(recipe), mirror.prepare(mirror.layers)
        parts = {
            "The floor: product and `np.clip`": lambda: np.clip(basis.commands @ amplitudes, -1, 1),
            "`Controller.set_modes`, whole": lambda: bench.set_modes(modes),
            "– read 20 modes, find their matrix": lambda: mirror.solver.basis(split(modes)[0]),
            "– the product, with `fit_error`": lambda: basis.solve(amplitudes),
            "– add flat and layers, test the limits": lambda: mirror.prepare(mirror.layers),
            "– the gate, the write and its event": lambda: mirror.make(move),
            "– the reply's numbers": move.command.tolist,
            "Remote: decode JSON": lambda: protocol.decode(frame),
            "Remote: check the parameters": lambda: check(params),
            "Remote: encode 194 numbers": lambda: protocol.success(shaped),
        }
        check = protocol.VERBS["set_modes"].signature.check
        rounds = [[timeit.timeit(part, number=20) for part in parts.values()] for _ in range(300)]
    yield "| Part | µs, at best |\n|---|---|"
    for name, seconds in zip(parts, np.min(rounds, axis=0), strict=True):
        yield f"| {name} | {seconds / 20 * 1e6:.1f} |"
