import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq

from dmctl import Client, Daemon, Mode
from dmctl.errors import InputError, LeaseError, LimitError, UnreachableError
from dmctl.service.security import make_keys, use_client_keys
from tests.benches import Plain, sim_text, wired_bench, write_bench

LOOPBACK = "tcp://127.0.0.1:*"
LEVEL = {"mirror": "a", "command": [0.1] * 37}


def test_a_retry_acts_once_and_a_repeated_id_acts_every_time(served):
    address, wires = served
    with Plain(address) as call:
        written = len(wires["a"].history)
        replies = [call("set_actuators", retry="x", **LEVEL) for _ in range(3)]
        assert replies[0] == replies[2]
        assert len(wires["a"].history) == written + 1
        for _ in range(3):
            call("set_actuators", **LEVEL)
        assert len(wires["a"].history) == written + 4


def test_an_overtaken_retry_is_not_carried_out(served):
    with Plain(served[0]) as call:
        call("flatten", retry="me#2")
        assert "overtaken" in call("set_actuators", retry="me#1", **LEVEL)["error"]["message"]


def test_the_client_waits_out_a_slow_write_which_acts_once(served):
    address, wires = served
    written = len(wires["a"].history)
    wires["a"].hold()
    threading.Timer(1.0, wires["a"].free.set).start()
    with Client(address, timeout_s=0.4) as client:
        assert client.set_actuators(**LEVEL).command == LEVEL["command"]
    assert len(wires["a"].history) == written + 1


def test_status_and_rest_answer_during_a_slow_call_and_other_writes_are_busy(served):
    address, wires = served
    wires["a"].hold()
    with Plain(address) as slow, Plain(address) as call:
        slow.send("set_actuators", **LEVEL)
        assert wires["a"].entered.wait(10)
        assert "mirrors" in call("status")["result"]
        assert call("flatten", mirror="b")["error"]["data"]["kind"] == "busy"
        assert call("rest", mirror="b")["result"]["mirrors"]["b"]["state"] == "rest"
        wires["a"].free.set()
        assert "result" in slow.receive()


def test_writes_sent_without_waiting_keep_their_order(served):
    address, wires = served
    with Plain(address, zmq.DEALER) as dealer:
        for step in range(50):
            dealer.send("set_actuators", id=step, mirror="a", command=[step / 100] * 37)
        done = [reply["id"] for reply in (dealer.receive() for _ in range(50)) if "result" in reply]
    shown = [round(output[0] * 100) for output in wires["a"].history[1:]]
    assert shown == done == sorted(done)


def test_a_lease_keeps_other_writers_out_until_it_expires(served, clock):
    with Client(served[0], name="scan") as holder, Client(served[0]) as other:
        holder.acquire(10)
        clock.sleep(8)
        holder.flatten()  # renews it
        clock.sleep(8)
        for refused in (other.flatten, other.acquire, other.release, other.shutdown):
            with pytest.raises(LeaseError, match="scan holds"):
                refused()
        assert other.status().lease.client == "scan"
        assert not other.rest().pending
        clock.sleep(3)
        other.flatten()
        with pytest.raises(LeaseError, match="has ended"):
            holder.flatten()


def test_the_watchdog_rests_the_mirrors_of_a_silent_holder(served, clock):
    address, wires = served
    with Client(address, name="scan") as holder, Client(address) as watcher:
        events = watcher.events("shape", "fault", timeout_s=20)
        holder.acquire(10)
        holder.set_actuators(**LEVEL)
        assert next(events)["command"] == LEVEL["command"]
        clock.sleep(61)
        assert {next(events)["mirror"], next(events)["mirror"]} == {"a", "b"}
        assert "scan went silent" in next(events)["message"]
        assert not wires["a"].history[-1].any()


def test_one_client_serves_many_threads(served):
    with Client(served[0]) as client, ThreadPoolExecutor(4) as pool:
        levels = [step / 100 for step in range(40)]
        sent = pool.map(lambda level: client.set_actuators([level] * 37, "b").command[0], levels)
        assert list(sent) == levels
        with pytest.raises(LimitError, match="outside"):
            client.set_actuators([2] * 37, "b")


def test_a_client_outlives_a_restart_and_what_timed_out_never_runs(tmp_path):
    path, wires = wired_bench(tmp_path)
    with Daemon(path, bind=LOOPBACK) as daemon:
        client = Client(daemon.address, timeout_s=1)
        client.set_modes([Mode(2, 2, 0.1)], "b")
        client.shutdown()
        assert not wires["b"].history[-1].any()
    with pytest.raises(UnreachableError, match="dmctl serve"):
        client.set_actuators(**LEVEL)
    with Daemon(path, bind=daemon.address), client:
        mirrors = client.status().mirrors
    assert (list(mirrors["a"].layers), list(mirrors["b"].layers)) == ([], ["user"])


def test_every_change_is_logged_with_its_client_on_one_line(tmp_path):
    with (
        Daemon(write_bench(tmp_path, sim_text()), bind=LOOPBACK) as daemon,
        Client(daemon.address, name="scan\nforged") as client,
    ):
        client.status()
        client.flatten()
    _, change, _ = (tmp_path / "state" / "dmctl.log").read_text().splitlines()
    assert "[scan forged]" in change
    assert '"flatten"' in change


@pytest.mark.parametrize("address", ["tcp://*:5555", "tcp://0.0.0.0:5555", "tcp://192.0.2.1:5555"])
def test_any_address_but_loopback_needs_keys(tmp_path, address):
    with pytest.raises(InputError, match="dmctl keys"):
        Daemon(write_bench(tmp_path, sim_text()), bind=address)


def test_a_client_without_the_key_can_neither_command_nor_subscribe(tmp_path):
    keys, stranger = tmp_path / "keys", tmp_path / "stranger"
    make_keys(keys)
    make_keys(stranger)
    (stranger / "server.key").write_bytes((keys / "server.key").read_bytes())  # that one is public
    path = write_bench(tmp_path, sim_text(top='service.keys = "keys"'))
    with Daemon(path, bind=LOOPBACK) as daemon, Client(daemon.address, keys=keys) as client:
        for folder in (None, stranger):
            with zmq.Context.instance().socket(zmq.SUB) as listener:
                listener.linger = 0
                if folder:
                    use_client_keys(listener, folder)
                listener.subscribe("")
                listener.connect(client.status().events)
                with (
                    Client(daemon.address, keys=folder, timeout_s=0.15) as intruder,
                    pytest.raises(UnreachableError),
                ):
                    intruder.rest()
                events = client.events("shape", timeout_s=20)
                assert client.status().mirrors["dm"].state == "active"
                client.flatten()
                assert next(events)["mirror"] == "dm"
                assert not listener.poll(50)
