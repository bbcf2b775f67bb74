"""The compiled reader of moves may take nothing that the general one refuses or reads otherwise."""

import json

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmctl import Mode
from dmctl.optics.modes import ORDERS
from dmctl.service import moves, protocol

MODE = {"n": 4, "m": 0, "amplitude": 0.3, "ratio": 0.8}
COMMON = {"lease": "a", "retry": "b#1", "client": "c"}
OPTIONS = {"layer": "x", "edge": "free", "on_limit": "refuse", "unit": "nm", "norm": "peak"}
USUAL = {
    "set_modes": {"modes": [MODE, {"n": 2, "m": -2, "amplitude": 1}], "mirror": "dm", **OPTIONS},
    "set_actuators": {"command": [0, 0.5], "mirror": None},
    "flatten": {"mirror": "dm"},
    "step": {"index": 3, "name": "z"},
    "set_amplitudes": {"amplitudes": [0.1, -2], "name": "z"},
}
NUMBERS = [-1, 0, 0.009, 4.0, 61, 100.1, 1e6, -1.1e6, 10**30, 10**400]
OTHERS = ["", "1", "../x", "x" * 129, None, True, [], [0] * 501, {}]
odd = st.sampled_from(NUMBERS + OTHERS) | st.floats() | st.text(max_size=3)


def message(method):
    params = {**USUAL[method], **COMMON}
    return json.loads(json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}))


def places(value):
    """Every (container, key) in a message, and a new key for each object."""
    keys = [*value, "new"] if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield value, key
        if key != "new" and isinstance(value[key], dict | list):
            yield from places(value[key])


def assert_read_alike(frame, quick):
    general = protocol.interpret(protocol.decode(frame))
    general.params, general.checked = general.verb.signature.check(general.params), True
    if "modes" in quick.params:
        quick.params["modes"] = [Mode(*msgspec.structs.astuple(m)) for m in quick.params["modes"]]
    assert quick == general


@pytest.mark.parametrize("method", [n for n, verb in protocol.VERBS.items() if verb.pace == "move"])
def test_every_usual_move_is_read(method):
    frame = json.dumps(message(method)).encode()
    assert_read_alike(frame, moves.read(frame))


@settings(max_examples=600)
@given(st.sampled_from(list(USUAL)), st.data())
def test_what_is_read_quickly_is_read_alike(method, data):
    changed = message(method)
    container, key = data.draw(st.sampled_from(list(places(changed))))
    container[key] = data.draw(odd)
    if data.draw(st.integers(0, 4)) == 4:
        del container[key]
    frame = json.dumps(changed).encode()
    quick = moves.read(frame)
    # A wrong m is left to the solver, which test_protocol.py shows.
    if quick and all((m.n, m.m) in ORDERS for m in quick.params.get("modes", [])):
        assert_read_alike(frame, quick)


def test_deep_nesting_before_the_method_is_left_to_the_general_reader():
    assert moves.read(b'{"params": ' + b"[" * 100_000) is None
