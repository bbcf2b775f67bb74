import collections
import contextlib
import sys
from pathlib import Path
from types import SimpleNamespace

import genicam
import mm_test_adapters
import numpy as np
import pytest
from genicam.gentl import TimeoutException

from dmctl.drivers.genicam import GenicamCamera
from dmctl.drivers.micromanager import MicroManagerCamera, MicroManagerShutter
from dmctl.errors import DeviceError, InputError

DEMO_CONFIG = Path(mm_test_adapters.device_adapter_path(), "MMConfig_demo.cfg")
DEMO_PRODUCER = Path(genicam.__file__).with_name("viky.cti")


def test_micromanager_takes_a_region_a_depth_and_an_exposure(keep):
    camera = keep(
        MicroManagerCamera(
            adapter="DemoCamera",
            device="DCam",
            properties={"PixelType": "16bit", "BitDepth": 12},
            roi=(8, 4, 64, 48),
            exposure_ms=2,
        )
    )
    frame = camera.grab()
    assert (frame.pixels.shape, frame.full_scale) == ((48, 64), 4095)
    assert "demo camera" in camera.warnings()[0]


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"roi": (500, 0, 64, 64)}, InputError, "does not fit the sensor of 512 × 512"),
        ({"exposure_ms": -1}, InputError, "exposure_ms"),
        ({"properties": {"PixelType": "32bitRGB"}}, InputError, "colour"),
        ({"properties": {"Gian": 1}}, DeviceError, "Gian"),
        ({"adapter": "Absent", "device": "Camera"}, DeviceError, "Absent"),
        ({"adapter": "DemoCamera"}, InputError, "adapter and device"),
        ({"config": Path("absent.cfg")}, InputError, "no file"),
    ],
)
def test_what_micromanager_would_accept_or_ignore_is_refused(settings, error, message):
    with pytest.raises(error, match=message):
        MicroManagerCamera(**settings)


def test_a_camera_and_a_shutter_share_a_configuration_and_a_snap_leaves_the_shutter(keep):
    camera = keep(MicroManagerCamera(config=DEMO_CONFIG, exposure_ms=1))
    shutter = keep(MicroManagerShutter(config=DEMO_CONFIG))
    shutter.set_open(True)
    camera.grab()
    assert camera._core.api.getShutterOpen()
    camera.close()
    shutter.set_open(False)
    assert not shutter._core.api.getShutterOpen()


@pytest.mark.parametrize(
    ("driver", "module", "extra"),
    [
        (MicroManagerCamera, "pymmcore", "micromanager"),
        (GenicamCamera, "harvesters.core", "genicam"),
    ],
)
def test_a_missing_extra_is_named(driver, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DeviceError, match=rf"pip install .dmctl\[{extra}\]"):
        driver()


def test_genicam_finds_an_installed_producer_and_picks_a_camera_by_serial(keep, monkeypatch):
    monkeypatch.setenv("GENICAM_GENTL64_PATH", str(DEMO_PRODUCER.parent))
    camera = keep(GenicamCamera(serial="1", features={"Width": 320}))
    frame = camera.grab()
    assert (frame.pixels.shape, frame.full_scale) == ((400, 320), 255)
    assert camera.identity.endswith("Viky 1")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"serial": "9"}, "Known: 0, 1, 2"),
        ({"exposure_ms": 5}, "refused ExposureTime"),
        ({"features": {"PixelFormat": "RGBa8"}}, "colour"),
        ({"producer": Path("absent.cti")}, "no file"),
    ],
)
def test_what_a_genicam_camera_cannot_do_is_refused(settings, message):
    with pytest.raises((InputError, DeviceError), match=message):
        GenicamCamera(**{"producer": DEMO_PRODUCER, **settings})


class FreeRunning:
    """An acquirer that never stops exposing, keeps its queue after `stop`, and reuses memory."""

    def __init__(self, depth):
        self.queue, self.depth = collections.deque(), depth
        self.light = self.exposing = 0
        self.memory = np.zeros(6)

    def change_light(self, light):
        self.queue.extend([self.light] * (self.depth - len(self.queue)))
        self.light = light

    @contextlib.contextmanager
    def fetch(self, timeout):
        if not self.queue:
            if timeout < 0.1:
                raise TimeoutException
            self.queue.append(self.exposing)
            self.exposing = self.light
        self.memory[:] = self.queue.popleft()
        image = SimpleNamespace(data=self.memory, height=2, width=3)
        yield SimpleNamespace(payload=SimpleNamespace(components=[image]))
        self.memory[:] = -1

    def start(self):
        pass

    stop = start


@pytest.mark.parametrize("depth", range(6))
def test_a_camera_that_queues_frames_still_gives_a_fresh_one(depth, keep, monkeypatch):
    camera = keep(GenicamCamera(producer=DEMO_PRODUCER, discard_frames=int(depth == 0)))
    with monkeypatch.context() as patch:
        patch.setattr(camera, "_acquirer", acquirer := FreeRunning(depth))
        for light in (10, 20, 30):
            acquirer.change_light(light)
            assert (camera.grab().pixels == light).all()
