import numpy as np
import pytest

from dmctl.drivers.edac40 import Edac40
from dmctl.errors import DeviceError, InputError
from dmctl.sim.emulators import Edac40Emulator

VOLTS = {"min_v": 0, "max_v": 12, "rest_v": 0}


@pytest.mark.parametrize(
    ("codes", "packet"),
    [
        ({0: 0x1234}, "40 00 00 00 00 00 34 12"),
        ({0: 0xAAAA, 6: 0xBBBB}, "41 00 00 00 00 00 BB BB AA AA"),
    ],
)
def test_packets_are_the_documented_bytes(codes, packet, keep):
    emulator = keep(Edac40Emulator())
    mirror = keep(Edac40(**emulator.settings, **VOLTS, channels=list(codes)))
    output = mirror.apply([2 * code / 0xFFFF - 1 for code in codes.values()])
    assert emulator.output[list(codes)] == pytest.approx(output, abs=1e-3)
    assert emulator.requests == [packet]


def test_okos_membrane_is_wired_by_name_and_driven_under_the_square_law(keep):
    emulator = keep(Edac40Emulator())
    wiring = {"channels": "membrane37", "law": "square", "max_v": 240, "gain": 20}
    mirror = keep(Edac40(**emulator.settings, **{**VOLTS, **wiring}))
    mirror.apply([-0.5, *[-1] * 35, 1])
    assert emulator.output == pytest.approx(6 * np.eye(40)[10] + 12 * np.eye(40)[33], abs=1e-3)


def test_a_stored_offset_is_allowed_for_and_left_alone(keep):
    emulator = keep(Edac40Emulator(global_offset=0x1FFF))
    assert emulator.output == pytest.approx(np.full(40, -6), abs=1e-3)
    with Edac40(**emulator.settings, min_v=-5, max_v=5, rest_v=0, code_zero_v=-6) as mirror:
        assert mirror.apply(np.ones(40)) == pytest.approx(emulator.output, abs=1e-3)
    assert emulator.output == pytest.approx(np.zeros(40), abs=1e-3)
    assert {packet.split()[5] for packet in emulator.requests} == {"00"}


def test_over_tcp_a_dead_unit_is_noticed_on_opening(keep):
    emulator = keep(Edac40Emulator(protocol="tcp"))
    emulator.inject("unplug")
    with pytest.raises(DeviceError, match="Cannot reach the EDAC40"):
        Edac40(**emulator.settings, **VOLTS)


@pytest.mark.parametrize(
    "bad", [{"port": 0}, {"host": ""}, {"channels": "piezo37"}, {"channels": [40]}, {"max_v": 13}]
)
def test_bad_settings_are_refused(bad, keep):
    with pytest.raises(InputError):
        Edac40(**{**keep(Edac40Emulator()).settings, **VOLTS, **bad})
