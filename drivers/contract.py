"""The tests that every driver passes, dmctl's own and a lab's.

Subclass one in a test file, and give it a pytest fixture named `device` that yields your
opened driver. It moves mirrors over their whole range, so use an emulator or a mock.
"""

import math
from collections.abc import Callable

import numpy as np
import pytest

from dmctl.arrays import Floats
from dmctl.drivers.device import Device
from dmctl.drivers.limits import Limits
from dmctl.drivers.mirror import Mirror
from dmctl.drivers.sensors import Camera, Photodiode, Shutter
from dmctl.errors import DeviceError, InputError, LimitError

Shown = Callable[[], Floats]


class _DeviceContract:
    @pytest.fixture
    def break_device(self) -> Callable[[], None]:
        """Override with a function that makes the hardware fail from then on."""
        pytest.skip("no break_device fixture")

    def use(self, device: Device) -> None:
        raise NotImplementedError

    def test_warnings_are_text(self, device: Device) -> None:
        assert all(isinstance(warning, str) for warning in device.warnings())

    def test_closed_device_refuses_work_and_closes_again(self, device: Device) -> None:
        self.use(device)
        device.close()
        device.close()
        with pytest.raises(DeviceError, match="closed"):
            self.use(device)

    def test_broken_device_raises_device_error_and_still_closes(
        self, device: Device, break_device: Callable[[], None]
    ) -> None:
        self.use(device)
        break_device()
        with pytest.raises(DeviceError):
            self.use(device)
        device.close()


class MirrorContract(_DeviceContract):
    """Needs the fixtures `device`, and `shown`: a function giving the hardware's present output."""

    resolution = 1e-4
    """Of the hardware, as a share of the output range."""

    def use(self, device: Device) -> None:
        assert isinstance(device, Mirror)
        device.apply(_allowed(device, np.linspace(-1, 1, device.actuators)))

    def assert_shows(self, mirror: Mirror, shown: Shown, output: Floats | float) -> None:
        tolerance = self.resolution * (mirror.drive.maximum - mirror.drive.minimum)
        np.testing.assert_allclose(shown(), output, rtol=0, atol=tolerance)

    def test_each_actuator_gets_its_own_output(self, device: Mirror, shown: Shown) -> None:
        random = np.random.default_rng(0)
        for _ in range(2):
            command = _allowed(device, random.uniform(-1, 1, device.actuators))
            output = device.apply(command)
            np.testing.assert_allclose(output, device.drive.output(command))
            np.testing.assert_array_equal(device.command, command)
            self.assert_shows(device, shown, output)

    def test_both_ends_of_the_range_are_reached(self, device: Mirror, shown: Shown) -> None:
        for end in (device.limits.lowest, device.limits.highest):
            output = device.apply(_allowed(device, np.full(device.actuators, end)))
            self.assert_shows(device, shown, output)

    @pytest.mark.parametrize("bad", [math.nan, math.inf, 1.001, -1.001])
    def test_bad_value_changes_nothing(self, device: Mirror, shown: Shown, bad: float) -> None:
        self.use(device)
        before = np.array(shown())
        with pytest.raises(InputError):
            device.apply(np.append(np.zeros(device.actuators - 1), bad))
        np.testing.assert_array_equal(shown(), before)

    def test_wrong_length_is_refused(self, device: Mirror) -> None:
        for length in (device.actuators - 1, device.actuators + 1):
            with pytest.raises(InputError):
                device.apply(np.zeros(length))

    def test_limits_tighten_and_never_widen(self, device: Mirror) -> None:
        own = device.limits
        device.tighten(Limits(highest=(own.lowest + own.highest) / 2))
        device.tighten(Limits())
        assert device.limits.max_sum == own.max_sum
        with pytest.raises(LimitError):
            device.apply(np.full(device.actuators, own.highest))

    def test_rest_is_the_rest_output(self, device: Mirror, shown: Shown) -> None:
        self.use(device)
        device.rest()
        self.assert_shows(device, shown, device.drive.rest)

    def test_closing_leaves_it_at_rest(self, device: Mirror, shown: Shown) -> None:
        self.use(device)
        device.close()
        self.assert_shows(device, shown, device.drive.rest)


class PhotodiodeContract(_DeviceContract):
    """Needs the fixtures `device`, and `set_light`: a function that sets the true reading."""

    def use(self, device: Device) -> None:
        assert isinstance(device, Photodiode)
        device.read()

    def test_each_reading_is_of_the_light_now(
        self, device: Photodiode, set_light: Callable[[float], None]
    ) -> None:
        for light in (1e-3, 2.5e-6, 0.0, 4e-4):
            set_light(light)
            assert device.read() == pytest.approx(light, rel=1e-3, abs=1e-12)

    def test_has_a_unit(self, device: Photodiode) -> None:
        assert device.unit


class CameraContract(_DeviceContract):
    """Needs the fixture `device`. With `set_light`, from 0 to saturation at 1, it tests more."""

    @pytest.fixture
    def set_light(self) -> Callable[[float], None]:
        pytest.skip("no set_light fixture")

    def use(self, device: Device) -> None:
        assert isinstance(device, Camera)
        device.grab()

    def test_frames_keep_their_shape_and_lie_within_full_scale(self, device: Camera) -> None:
        first, second = device.grab(), device.grab()
        assert first.pixels.shape == second.pixels.shape
        assert first.pixels.max() <= first.full_scale < math.inf

    def test_each_frame_is_of_the_light_now_and_tells_saturation(
        self, device: Camera, set_light: Callable[[float], None]
    ) -> None:
        for light in (0.0, 1.0, 0.0, 1.0):
            set_light(light)
            assert bool(device.grab().saturated_pixels) == bool(light)


class ShutterContract(_DeviceContract):
    """Needs the fixtures `device`, and `is_open`: a function giving the hardware's state."""

    def use(self, device: Device) -> None:
        assert isinstance(device, Shutter)
        device.set_open(False)

    def test_opens_and_shuts(self, device: Shutter, is_open: Callable[[], bool]) -> None:
        for state in (True, True, False, True, False):
            device.set_open(state)
            assert is_open() == state


def _allowed(mirror: Mirror, command: Floats) -> Floats:
    """A command shrunk towards the middle of the range until the mirror's limits allow it."""
    limits = mirror.limits
    command = np.clip(command, limits.lowest, limits.highest)
    middle = np.clip(0.0, limits.lowest, limits.highest)
    for _ in range(64):
        if limits.violation(command) is None:
            break
        command = middle + (command - middle) / 2
    return command
