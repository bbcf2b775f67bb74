import contextlib
from types import SimpleNamespace

import pytest

from dmctl import Client, Daemon
from dmctl.clock import ManualClock
from dmctl.panel.server import Panel
from tests.benches import wired_bench


@pytest.fixture
def wired(tmp_path):
    """A panel on a daemon of wired devices, another client, and a way to stop either server."""
    path, wires = wired_bench(tmp_path)
    with contextlib.ExitStack() as daemon_running, contextlib.ExitStack() as panel_running:
        daemon = Daemon(path, bind="tcp://127.0.0.1:*", clock=ManualClock())
        daemon_running.enter_context(daemon)
        client = panel_running.enter_context(Client(daemon.address, timeout_s=1))
        panel = panel_running.enter_context(Panel(client))
        with Client(daemon.address, name="<b>scan</b>.py") as other:
            yield SimpleNamespace(
                panel=panel,
                other=other,
                wires=wires,
                bench_file=path,
                stop_daemon=daemon_running.close,
                stop_panel=panel_running.close,
            )
            for wire in wires.values():
                wire.free.set()
