"""GenICam cameras (USB3 Vision, GigE Vision), through the maker's GenTL producer."""

import contextlib
import os
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmctl.drivers.deadline import Worker
from dmctl.drivers.device import positive
from dmctl.drivers.sensors import Camera
from dmctl.errors import DeviceError, InputError, unknown

_MONO = re.compile(r"Mono(\d+)")
_MAX_QUEUED = 16
_GLANCE_S = 0.002


class GenicamCamera(Camera):
    """Acquisition starts anew for each frame, and whatever is already waiting is dropped.

    `features` are set by their GenICam names, in order. `discard_frames` drops that many more,
    for a camera that sends old frames from a memory of its own.
    """

    def __init__(
        self,
        *,
        producer: Path | None = None,
        serial: str | None = None,
        exposure_ms: float | None = None,
        features: dict[str, bool | int | float | str] | None = None,
        full_scale: float | None = None,
        discard_frames: int = 0,
        timeout_s: float = 5.0,
    ) -> None:
        try:
            from harvesters.core import Harvester
        except ImportError as error:
            raise DeviceError(
                'The package harvesters is not installed. Run: pip install "dmctl[genicam]"'
            ) from error
        if not 0 <= discard_frames <= _MAX_QUEUED:
            raise InputError(f"discard_frames is {discard_frames}. Give 0 to {_MAX_QUEUED}.")
        features = dict(features or {})
        if exposure_ms is not None:
            features["ExposureTime"] = 1000 * positive("exposure_ms", exposure_ms)
        producers = [Path(producer)] if producer else _installed_producers()
        self._discard_frames = discard_frames
        self._frame_s = timeout_s
        self._harvester = Harvester()
        self._acquirer: Any = None
        self._worker = Worker("The GenICam camera", timeout_s)
        with self._opening():
            self._worker.open(lambda: self._open(producers, serial))
            self._worker.open(lambda: self._configure(features))
            if full_scale is not None:
                self.full_scale = positive("full_scale", full_scale)

    def _open(self, producers: list[Path], serial: str | None) -> None:
        for producer in producers:
            if not producer.is_file():
                raise InputError(f"There is no file {producer}. Check producer.")
            self._harvester.add_file(str(producer), check_existence=True)
        self._harvester.update()
        cameras = self._harvester.device_info_list
        serials = [camera.serial_number for camera in cameras]
        if not cameras:
            raise DeviceError(
                f"No camera was found by {', '.join(map(str, producers))}. Check its power and "
                f"cable, and that the producer is its maker's and {8 * struct.calcsize('P')}-bit."
            )
        if serial is not None and serial not in serials:
            raise DeviceError(unknown("camera with the serial", serial, serials))
        index = 0 if serial is None else serials.index(serial)
        if serial is None and (others := serials[1:]):
            self.known_warnings = [
                f"This is the first camera found; there are also {others}. Set serial."
            ]
        self.identity = f"{cameras[index].vendor} {cameras[index].model} {serials[index]}"
        self._acquirer = self._harvester.create(index)

    def _configure(self, features: dict[str, bool | int | float | str]) -> None:
        nodes = self._acquirer.remote_device.node_map
        if not _MONO.match(nodes.PixelFormat.value):
            features = {"PixelFormat": "Mono8", **features}
        for name, value in features.items():
            try:
                getattr(nodes, name).value = value
            except Exception as error:
                raise InputError(
                    f"{self.identity} refused {name} = {value!r}: {error}. Check the feature's "
                    "name and range in the maker's viewer."
                ) from error
        if not (mono := _MONO.match(nodes.PixelFormat.value)):
            raise InputError(f"{self.identity} gives colour. Set a Mono PixelFormat in features.")
        self.full_scale = 2.0 ** int(mono[1]) - 1
        with contextlib.suppress(Exception):  # not every camera has it
            self._frame_s += nodes.ExposureTime.value / 1e6

    def _grab(self) -> ArrayLike:
        return self._worker.call(self._fresh_frame, (self._discard_frames + 3) * self._frame_s)

    def _fresh_frame(self) -> ArrayLike:
        self._acquirer.start()
        try:
            queued = 0
            while queued < _MAX_QUEUED and self._fetch(_GLANCE_S) is not None:
                queued += 1
            # A camera with a queue was running already, so its next frame began too early as well.
            for _ in range(1 + self._discard_frames + bool(queued)):
                if (pixels := self._fetch(self._frame_s)) is None:
                    raise DeviceError(
                        f"{self.identity} sent no whole frame within {self._frame_s:g} s. "
                        "Check its cable, and that its TriggerMode is Off."
                    )
            assert pixels is not None
            return pixels
        finally:
            self._acquirer.stop()

    def _fetch(self, timeout_s: float) -> ArrayLike | None:
        from genicam.gentl import TimeoutException

        try:
            with self._acquirer.fetch(timeout=timeout_s) as buffer:
                image = buffer.payload.components[0]
                # A copy, since the producer fills the same memory again.
                return np.array(image.data).reshape(image.height, image.width)
        except TimeoutException:
            return None

    def _release(self) -> None:
        def release() -> None:
            if self._acquirer is not None:
                self._acquirer.destroy()
            self._harvester.reset()

        self._worker.close(release)


def _installed_producers() -> list[Path]:
    variable = f"GENICAM_GENTL{8 * struct.calcsize('P')}_PATH"
    folders = filter(None, os.environ.get(variable, "").split(os.pathsep))
    if not (found := [file for folder in folders for file in sorted(Path(folder).glob("*.cti"))]):
        raise DeviceError(
            f"No GenTL producer was found along {variable}. Install the camera maker's software, "
            "or set producer to its .cti file."
        )
    return found
