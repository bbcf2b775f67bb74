"""Reading sensors."""

from dataclasses import dataclass

from dmctl.control.verbs.base import VerbGroup, verb


@dataclass(frozen=True)
class Reading:
    value: float
    unit: str
    """W from a power meter; from a camera, the name of its metric."""
    saturated: bool = False
    """True if any of a camera's pixels is. A saturated photodiode gives an error instead."""


class SensorVerbs(VerbGroup):
    @verb()
    def measure(self, sensor: str | None = None) -> Reading:
        """One reading, begun after every mirror has settled. By default of the only photodiode."""
        rig = self._rig
        target = rig.sensor(sensor, "photodiode", "two_photon")
        if not target.is_camera:
            return Reading(rig.read(target), target.unit)

        from dmctl.control.correction.metrics import METRICS

        frame, metric = rig.grab(target), target.settings.metric
        value = float(METRICS[metric](frame.pixels))
        rig.events.emit("reading", sensor=target.name, value=value, unit=metric)
        return Reading(value, metric, frame.saturated_pixels > 0)
