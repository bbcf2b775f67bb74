import contextlib
import json
import socket

import pytest
import zmq

from dmctl import Client, Daemon
from dmctl.errors import InputError, UnreachableError
from dmctl.service.security import make_keys, use_client_keys
from tests.benches import Plain, sim_text, write_bench
from tests.service.waiting import eventually

LOOPBACK = "tcp://127.0.0.1:*"
REST = b'{"jsonrpc": "2.0", "id": 1, "method": "rest"}'
# ZMTP 2.0, as JeroMQ 0.3 speaks it: a DEALER's greeting, no identity, and one frame.
OLD_ZMQ = b"\xff" + bytes(7) + b"\x01\x7f\x01\x05\0\0\0" + bytes([len(REST)]) + REST
# To ZMTP 1.0, "P" announces 80 bytes of address, and then a length and flags begin a frame.
WEB_PAGE = (
    b"POST / HTTP/1.1\r\nHost: ".ljust(77, b"x") + b"\r\n\r\n" + bytes([len(REST) + 1, 0]) + REST
)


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


def rests_after(daemon, sent, keys=None):
    """Whether these bytes, on a connection of their own, put the mirror at rest."""
    port = int(daemon.address.rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), timeout=0.3) as link:
        link.sendall(sent)
        with contextlib.suppress(TimeoutError, ConnectionError):
            while link.recv(4096):
                pass
        with Client(daemon.address, keys=keys) as client:
            return client.status().mirrors["dm"].state == "rest"


def test_an_old_zmq_is_served_and_a_web_page_is_not(tmp_path):
    with Daemon(write_bench(tmp_path, sim_text()), bind=LOOPBACK) as daemon:
        assert not rests_after(daemon, WEB_PAGE)
        eventually(lambda: rests_after(daemon, OLD_ZMQ))


def test_an_old_zmq_is_no_way_round_the_keys(tmp_path):
    make_keys(tmp_path / "keys")
    path = write_bench(tmp_path, sim_text(top='service.keys = "keys"'))
    with Daemon(path, bind=LOOPBACK) as daemon:
        assert not rests_after(daemon, OLD_ZMQ, tmp_path / "keys")


def test_a_client_may_choose_a_long_address(served):
    with zmq.Context.instance().socket(zmq.REQ) as named:
        named.identity, named.rcvtimeo, named.linger = b"x" * 79, 20_000, 0
        named.connect(served[0])
        named.send(REST)
        assert "result" in json.loads(named.recv())


def test_a_message_in_parts_gets_an_error_in_one(served):
    with Plain(served[0]) as plain:
        plain.socket.send_multipart([b"rest", REST])
        assert "several frames" in plain.receive()["error"]["message"]


@pytest.mark.parametrize("address", ["tcp://127.0.0.1", "tcp://127.0.0.1:70000", "5555"])
def test_a_mistyped_address_is_refused(tmp_path, address):
    with pytest.raises(InputError, match="not an address"):
        Daemon(write_bench(tmp_path, sim_text()), bind=address)


def test_a_damaged_key_is_named(tmp_path):
    make_keys(tmp_path / "keys")
    (tmp_path / "keys" / "client.key").write_text(f'curve\n    public-key = "{"~" * 40}"')
    with pytest.raises(InputError, match=r"client\.key"):
        Daemon(write_bench(tmp_path, sim_text(top='service.keys = "keys"')), bind=LOOPBACK)
