"""Calibrating mirrors, checking calibrations, and measuring the beam."""

from typing import Annotated, Literal

from annotated_types import Interval

from dmctl.control.verbs.base import VerbGroup, verb
from dmctl.control.verbs.jobs import Started


class CalibrationVerbs(VerbGroup):
    @verb(writes=True)
    def calibrate(
        self,
        mirror: str | None = None,
        sensor: str | None = None,
        *,
        patterns: Literal["hadamard", "push_pull"] = "hadamard",
        poke: Annotated[float, Interval(ge=1e-4, le=1)] | None = None,
        averages: Annotated[int, Interval(ge=1, le=1000)] = 1,
        hysteresis: bool = True,
        polarity: Literal[1, -1] = 1,
        wavelength_nm: Annotated[float, Interval(ge=100, le=20_000)] | None = None,
    ) -> Started:
        """Start a job that measures a mirror with a wavefront sensor, and leaves it flat.

        The new calibration is saved, beside the one before, and clears the mirror's layers. A
        cancel or a failure changes nothing. `poke` is in command units; by default it suits the
        sensor's range. `hysteresis` false spares one actuator a swing over most of its stroke.
        For an interferometer, `polarity` says whether a positive command raises or lowers the
        wavefront, and `wavelength_nm` is its laser's, if that is not the bench's.
        """
        from dmctl.calibration.procedure import Options
        from dmctl.control import calibrating, wavefronts

        rig = self._rig
        target, camera = rig.mirror(mirror), wavefronts.wavefront_sensor(rig, sensor)
        target.require_working()
        calibrating.require_lengths(target)
        options = Options(
            patterns=patterns,
            poke=poke,
            averages=averages,
            hysteresis=hysteresis,
            polarity=polarity,
        )
        job = rig.start(
            "calibrate",
            lambda job: calibrating.calibrate(job, rig, target, camera, options, wavelength_nm),
        )
        return Started(job.id)

    @verb(writes=True)
    def relax(self, mirror: str | None = None) -> Started:
        """Start a job that rids a piezo mirror of its past, and then shows its shape again.

        All the actuators swing together over their whole range, and then ever less.
        """
        from dmctl.control import calibrating

        target = self._rig.mirror(mirror)
        target.require_working()
        return Started(self._rig.start("relax", lambda job: calibrating.relax(job, target)).id)
