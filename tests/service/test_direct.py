"""The direct line must keep every promise of the ZMQ socket."""

import contextlib
import socket
import threading
from _thread import interrupt_main
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest

from dmctl import Client, Daemon, Mode
from dmctl.errors import CancelledError, InputError, LeaseError, UnreachableError
from dmctl.service import direct, moves, workers
from dmctl.service.dispatch import Dispatcher
from dmctl.service.line import Line
from dmctl.service.security import make_keys
from tests.benches import Plain, sim_text, wired_bench, write_bench
from tests.service.waiting import eventually, hold_up

LOOPBACK = "tcp://127.0.0.1:*"
MODES = [Mode(2, 2), Mode(3, 1)]


@pytest.fixture(autouse=True)
def answered(monkeypatch):
    """The requests that have been answered on a direct line."""
    answer, frames = Dispatcher.answer, []

    def noting(dispatcher, frame, sent_ns):
        if reply := answer(dispatcher, frame, sent_ns):
            frames.append(frame)
        return reply

    monkeypatch.setattr(Dispatcher, "answer", noting)
    monkeypatch.setattr(direct, "_GREETING_S", 20)
    return frames


def looping(address, **options):
    """A client whose next amplitudes go by its direct line."""
    client = Client(address, **{"timeout_s": 20, **options})
    client.prepare_modes(MODES, "a")
    client.set_amplitudes([0, 0])
    return client


def amplitudes(client):
    return [mode.amplitude for mode in client.status().mirrors["a"].layers["user"].modes]


def test_amplitudes_and_steps_go_directly_and_are_logged_and_published(tmp_path, answered):
    path, wires = wired_bench(tmp_path)
    with Daemon(path, bind=LOOPBACK) as daemon, looping(daemon.address, name="scan") as client:
        client.load_sequence([[Mode(2, 2, 0.1), Mode(3, 1, -0.2)]], "a", layer="user")
        events = client.events("shape", timeout_s=20)
        assert client.set_amplitudes([0.1, -0.2]) == client.step(0)
        assert next(events)["command"] == next(events)["command"] == list(wires["a"].history[-1])
        with pytest.raises(InputError, match="3 amplitudes for 2 modes"):
            client.set_amplitudes([0, 0, 0])
        for bad, words in (([float("nan"), 0], "finite"), ([0.123456789] * 5000, "500")):
            with pytest.raises(InputError, match=words):
                client.set_amplitudes(bad)
        assert (len(answered), amplitudes(client)) == (4, [0.1, -0.2])
    log = (tmp_path / "state" / "dmctl.log").read_text()
    assert all(f"[scan] {frame.decode()}" in log for frame in answered)


def test_the_lease_binds_a_direct_line_and_is_renewed_on_it(served, clock, answered):
    with looping(served[0], name="scan") as holder, looping(served[0]) as other:
        holder.acquire(10)
        for _ in range(3):
            clock.sleep(8)
            holder.set_amplitudes([0.1, 0])
        with pytest.raises(LeaseError, match="scan holds"):
            other.set_amplitudes([0.2, 0])
        assert (len(answered), amplitudes(other)) == (4, [0.1, 0])


@pytest.mark.usefixtures("old_daemon")
def test_a_late_direct_move_is_asked_for_again_and_acts_once(served, monkeypatch):
    address, wires = served
    receive = direct._receive

    def time_out(line, glances=1):
        if glances == 1:  # the daemon's end, or a greeting
            return receive(line)
        assert wires["a"].entered.wait(20)
        raise TimeoutError

    with looping(address) as client, ThreadPoolExecutor() as pool:
        written, repeated, repeat = len(wires["a"].history), threading.Event(), Dispatcher._repeat
        monkeypatch.setattr(Dispatcher, "_repeat", lambda *call: (repeat(*call), repeated.set()))
        monkeypatch.setattr(direct, "_receive", time_out)
        wires["a"].hold()
        moving = pool.submit(client.set_amplitudes, [0.1, 0])
        assert repeated.wait(20)
        wires["a"].free.set()
        assert not moving.result().limited
    assert len(wires["a"].history) == written + 1


def test_during_a_slow_direct_move_status_answers_and_writes_are_busy(served, usual_patience):
    address, wires = served
    with looping(address) as client, Plain(address) as call, ThreadPoolExecutor() as pool:
        wires["a"].hold()
        moving = pool.submit(client.set_amplitudes, [0.1, 0])
        assert wires["a"].entered.wait(10)
        assert "mirrors" in call("status")["result"]
        with usual_patience(workers):
            assert call("flatten", mirror="b")["error"]["data"]["kind"] == "busy"
        wires["a"].free.set()
        assert not moving.result().limited
        assert "result" in call("flatten", mirror="b")


@pytest.mark.parametrize(
    "where", [(moves, "read"), (Dispatcher, "_make"), (Line, "_persist")], ids=lambda at: at[1]
)
def test_a_direct_move_sent_before_a_rest_does_not_appear_after_it(served, monkeypatch, where):
    """It is held up before it is heard, once it has begun, or after being sent back to ZMQ."""
    address, wires = served
    with looping(address) as client, Plain(address) as call, ThreadPoolExecutor() as pool:
        if behind_another := where[0] is Line:
            wires["b"].hold()
            call.send("flatten", mirror="b")
            assert wires["b"].entered.wait(10)
        reached, go_on = hold_up(monkeypatch, *where)
        moving = pool.submit(client.set_amplitudes, [0.1, 0])
        assert reached.wait(10)
        if behind_another:
            wires["b"].free.set()
            call.receive()
        call("rest")
        go_on.set()
        with pytest.raises(CancelledError):
            moving.result()
        assert not wires["a"].history[-1].any()
        client.set_amplitudes([0.2, 0])
        assert amplitudes(client) == [0.2, 0]


@pytest.mark.usefixtures("ctrl_c")
def test_after_ctrl_c_a_late_reply_is_not_taken_for_the_next(served):
    address, wires = served
    with looping(address) as client:
        wires["a"].hold()
        threading.Thread(target=lambda: wires["a"].entered.wait(10) and interrupt_main()).start()
        with pytest.raises(KeyboardInterrupt):
            client.set_amplitudes([0.1, 0])
        wires["a"].free.set()
        assert client.set_amplitudes([500, 0]).limited


def test_the_line_is_found_again_after_a_restart(tmp_path, answered, monkeypatch):
    monkeypatch.setattr(direct, "_IDLE_NS", 0)
    path, _ = wired_bench(tmp_path)
    with Daemon(path, bind=LOOPBACK) as daemon:
        client = looping(daemon.address)
    with Daemon(path, bind=daemon.address), client:
        client.prepare_modes(MODES, "a")
        eventually(lambda: client._idle[0]._direct._has_hung_up(client._idle[0]._direct._socket))
        client.set_amplitudes([0.1, 0])
        client.set_amplitudes([0.2, 0])
        assert (len(answered), amplitudes(client)) == (1, [0.2, 0])


def test_a_direct_move_that_was_lost_is_not_sent_to_a_new_daemon(served, monkeypatch):
    address, wires = served
    with looping(address) as client:
        written, line = len(wires["a"].history), client._idle[0]
        monkeypatch.setattr(moves, "read", Mock(side_effect=ConnectionError))
        monkeypatch.setattr(line, "_ping", lambda: {"uptime_s": 0})
        with pytest.raises(UnreachableError, match="restarted"):
            client.set_amplitudes([0.1, 0])
    assert len(wires["a"].history) == written


def test_without_the_password_nothing_moves(served, answered):
    address, wires = served
    written = len(wires["a"].history)
    with Plain(address) as call:
        port = int(call("ping")["result"]["direct"].split()[0])
    move = b'1 {"jsonrpc": "2.0", "method": "flatten", "params": {"retry": "x"}}\n'
    for sent in (move, b"POST / HTTP/1.1\r\n\r\n" + move, bytes(40_000)):
        with (
            socket.create_connection(("127.0.0.1", port), timeout=20) as line,
            contextlib.suppress(ConnectionError),
        ):
            line.sendall(sent)
            while line.recv(100):  # until the daemon hangs up
                pass
    assert (len(wires["a"].history), answered) == (written, [])


def test_a_stranger_on_that_port_is_told_nothing():
    line = direct.DirectLine(0.1, 1)
    with socket.create_server(("127.0.0.1", 0)) as stranger, ThreadPoolExecutor() as pool:
        opening = pool.submit(line.open, f"{stranger.getsockname()[1]} greeting password")
        with stranger.accept()[0] as heard:
            heard.sendall(b"hello\n")
            assert heard.recv(100) == b""
        opening.result()
    assert line.ask(b"{}") == b""


def test_a_daemon_with_another_clock_is_not_asked_directly(served, monkeypatch, answered):
    def clock_ns():
        return 0 if threading.current_thread().name == "dmctl-direct" else 1

    monkeypatch.setattr(direct, "perf_counter_ns", clock_ns)
    with looping(served[0]) as client:
        client.set_amplitudes([0.1, 0])
        assert (answered, amplitudes(client)) == ([], [0.1, 0])


def test_a_daemon_that_is_full_is_still_reached_by_zmq(served, monkeypatch, answered):
    monkeypatch.setattr(direct, "_MAX_LINES", 0)
    with looping(served[0]) as client:
        client.set_amplitudes([0.1, 0])
        assert (answered, amplitudes(client)) == ([], [0.1, 0])


def test_a_daemon_with_keys_has_no_direct_line(tmp_path):
    make_keys(tmp_path / "keys")
    path = write_bench(tmp_path, sim_text(top='service.keys = "keys"'))
    with (
        Daemon(path, bind=LOOPBACK) as daemon,
        Client(daemon.address, keys=tmp_path / "keys") as client,
    ):
        assert client.ping().direct is None
