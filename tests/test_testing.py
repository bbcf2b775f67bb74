"""The fixtures that labs use, and through them the real drivers running a whole bench."""

import pytest

from dmctl import Client, Mode
from dmctl.drivers import layouts
from dmctl.errors import DeviceError
from tests.benches import Plain

pytest_plugins = ["dmctl.testing"]


def test_by_default_the_bench_is_the_simulated_one(dmctl_bench):
    flat = dmctl_bench.measure("meter").value
    dmctl_bench.set_modes([Mode(2, 2, 0.5)], mirror="dm1")
    assert dmctl_bench.measure("meter").value < 0.9 * flat


class TestAtTheWire:
    @pytest.fixture
    def dmctl_bench_file(self, dmctl_emulated_file):
        text = dmctl_emulated_file.read_text(encoding="utf-8")
        limited = text.replace("# max_neighbour_step = 0.5", "max_neighbour_step = 0.5")
        dmctl_emulated_file.write_text(limited, encoding="utf-8")
        return dmctl_emulated_file

    @pytest.mark.parametrize("dmctl_emulators", ["qontrol", "stahl", "edac40"], indirect=True)
    def test_a_plan_applied_over_zmq_raises_the_power_as_predicted(
        self, dmctl_emulators, dmctl_daemon
    ):
        dmctl_emulators.optics.aberration = [Mode(6, 0, 0.3)]
        with Plain(dmctl_daemon.address) as call:
            before = call("measure", sensor="meter")["result"]["value"]
            plan = call(
                "plan",
                aberration=[{"n": 6, "m": 0, "amplitude": 0.3}],
                correctors=[{"modes": [[4, 0]], "mirror": "dm1"}],
                apply=True,
            )["result"]
            after = call("measure", sensor="meter")["result"]["value"]
        assert after > 1.02 * before
        assert after / before == pytest.approx(
            plan["power_after"] / plan["power_before"], abs=0.005
        )
        gain = dmctl_emulators.tables["mirrors.dm1"]["gain"]
        pairs = layouts.neighbour_pairs(layouts.hexagonal(3))
        assert gain * dmctl_emulators.mirror.largest_step(pairs) <= 50.01  # 0.5 of 100 V

    def test_an_unplugged_mirror_comes_back_with_its_shape(self, dmctl_emulators, dmctl_daemon):
        with Client(dmctl_daemon.address) as client:
            client.set_modes([Mode(2, 2, 0.3)])
            shape = dmctl_emulators.mirror.output
            dmctl_emulators.mirror.inject("unplug", after=3)
            with pytest.raises(DeviceError, match="lost"):
                client.set_modes([Mode(3, 1, 0.3)])
            assert client.status().mirrors["dm1"].state == "fault"
            dmctl_emulators.mirror.heal()
            client.reconnect()
            assert dmctl_emulators.mirror.output == pytest.approx(shape)
