"""Commands to another process, over loopback, and the time that a process takes to start."""

import contextlib
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zmq

from benchmarks.speed.local import bench_text, some_modes
from benchmarks.speed.timing import Row, in_turns
from dmctl import Client

ECHO = """
import zmq
socket = zmq.Context().socket(zmq.REP)
socket.bind("tcp://127.0.0.1:*")
print(socket.last_endpoint.decode(), flush=True)
while True:
    socket.send(socket.recv())
"""
MICROSCOPE = """
import Pyro4, microscope.device_server, microscope.simulators
daemon = Pyro4.Daemon(host="127.0.0.1")
print(daemon.register(microscope.simulators.SimulatedDeformableMirror(97)), flush=True)
daemon.requestLoop()
"""


@contextlib.contextmanager
def server(*arguments: str) -> Iterator[str]:
    """Run Python, and yield the address that ends its first line."""
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, text=True) as child:
        try:
            yield child.stdout.readline().split()[-1]
        finally:
            child.terminate()


@contextlib.contextmanager
def daemon() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bench.toml")
        path.write_text('state_dir = "state"\n' + bench_text(97))
        with server(
            "-m", "dmctl", "serve", "--config", str(path), "--bind", "tcp://127.0.0.1:*"
        ) as at:
            yield at


def exchange(socket: zmq.Socket, frame: bytes) -> bytes:
    socket.send(frame)
    return socket.recv()


def plain_socket() -> Iterator[Row]:
    params = {"modes": [vars(mode) for mode in some_modes()]}
    frame = json.dumps(
        {"jsonrpc": "2.0", "id": 1, "method": "set_modes", "params": params}
    ).encode()
    context = zmq.Context.instance()

    with (
        daemon() as address,
        server("-c", ECHO) as echo_address,
        context.socket(zmq.REQ) as ours,
        context.socket(zmq.REQ) as echo,
    ):
        ours.connect(address)
        echo.connect(echo_address)
        assert "result" in json.loads(exchange(ours, frame))
        times = in_turns(lambda: exchange(ours, frame), lambda: exchange(echo, frame), 1000)
    yield Row("Remote `set_modes`, 20 modes, plain REQ", "pyzmq echo of the request", 2.5, *times)


def fastest_ways() -> Iterator[Row]:
    import microscope.clients  # noqa: F401  (it sets Pyro4 up as python-microscope uses it)
    import Pyro4

    modes = some_modes()
    amplitudes, pattern = np.array([mode.amplitude for mode in modes]), np.full(97, 0.5)
    with (
        daemon() as address,
        server("-c", MICROSCOPE) as uri,
        Client(address) as client,
        Pyro4.Proxy(uri) as mirror,
        server("-c", ECHO) as echo_address,
        zmq.Context.instance().socket(zmq.REQ) as echo,
    ):
        echo.connect(echo_address)
        client.prepare_modes(modes)
        client.load_sequence([some_modes(seed=seed) for seed in range(10)])
        for name, target, work in (
            ("`Client.set_amplitudes`", 1, lambda: client.set_amplitudes(amplitudes)),
            ("`Client.step`", 1, lambda: client.step(3)),
            ("No dmctl: a pyzmq echo of one byte", None, lambda: exchange(echo, b"0")),
        ):
            times = in_turns(work, lambda: mirror.apply_pattern(pattern), 1000)
            yield Row(name, "python-microscope's `apply_pattern`", target, *times)


def start_up() -> Iterator[Row]:
    def python(*arguments: str):
        return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    floor = python("-c", "import numpy, zmq, pydantic")
    for name, work in (
        ("`dmctl --help`", python("-m", "dmctl", "--help")),
        ("Importing the client", python("-c", "from dmctl import Client")),
    ):
        yield Row(name, "importing numpy, zmq and pydantic", 1.5, *in_turns(work, floor, 1, 20))
