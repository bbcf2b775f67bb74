"""The default method: fit the power model to every reading, and probe where most is learnt."""

from collections.abc import Generator, Sequence
from typing import Literal

import numpy as np

from dmctl.arrays import Floats
from dmctl.control.correction.basis import Basis
from dmctl.control.correction.messages import Estimate
from dmctl.control.correction.method import Method, Reading, Steps
from dmctl.control.correction.overlap import Sample
from dmctl.control.correction.posterior import Posterior
from dmctl.control.correction.prior import Prior
from dmctl.control.correction.scans import Scan

WORTH_A_READING = 2e-4
"""The search ends when one more reading would win less than this share of the signal."""

_PROBES_RAD = np.array([0.3, 0.5, 0.75])
_DIRECTIONS = 4
_RULED_OUT = 12.0  # in log evidence
_REPEATS = 4

Verdict = Literal["noisy", "misfit", "no response"]


class ModelSearch(Method):
    """`samples` are the kinds that the signal may come from. The readings choose among them."""

    def __init__(
        self,
        basis: Basis,
        prior: Prior,
        samples: Sequence[Sample] = ("point",),
        worth: float = WORTH_A_READING,
    ) -> None:
        self.posterior: Posterior | None = None
        """The likeliest fit; None before any light is seen, or once the model is given up."""
        self._prior, self._samples, self._worth = prior, samples, worth
        self._fits: list[Posterior] = []
        self._level = 0.0
        self._surprises = [0.0]
        super().__init__(basis)

    def estimates(self) -> list[Estimate]:
        """The aberration, in the prior's modes."""
        modes = self._prior.modes
        if self.posterior is not None:
            amplitudes, spreads = self.posterior.aberration()
        else:  # all that is known then is the best shape, and the least aberration that explains it
            spreads = np.array([mode.amplitude for mode in modes])
            seen = self.basis.amplitudes_of(self._prior.shapes[: len(modes)])
            amplitudes = -self.best @ np.linalg.pinv(seen, rtol=0.05) * spreads
        return [
            Estimate(mode.n, mode.m, float(amplitude), float(spread))
            for mode, amplitude, spread in zip(modes, amplitudes, spreads, strict=True)
        ]

    def _search(self) -> Steps:
        count = len(self.basis)
        yield self.best
        for axis in np.eye(count):  # a photon counter may see nothing at first
            if not self.values.any():
                yield _PROBES_RAD[-1] * axis
        calm, review_at = 0, 3 * count + 12
        while self._responds():
            posterior = self._fit()
            # Doubt falls as one over the readings, so the next one wins doubt / readings.
            calm = calm + 1 if posterior.doubt < self._worth * len(self.readings) else 0
            if calm > 2 + count // 4:
                return
            if len(self.readings) >= review_at and not calm:
                review_at += 2 * count + 12
                verdict = yield from self._review()
                if verdict == "misfit":
                    yield from self._fall_back()
                    return
                if verdict == "no response":
                    break
            probe, expected = self._most_telling(posterior)
            reading = yield probe
            if np.allclose(reading.amplitudes, probe, atol=0.01):  # else the limits surprised us
                self._surprises.append(reading.value - expected)
        self.best, self.posterior = np.zeros(count), None
        self.notes.append("The signal does not respond to the mirror. Check the light and sensor.")

    def _responds(self) -> bool:
        values = self.values
        return bool(values.any() and (len(values) <= len(self.basis) + 4 or np.ptp(values) > 0))

    def _fit(self) -> Posterior:
        largest = float(np.abs(self.values).max())
        if largest > 100 * self._level:  # at the start, or if that was too dark to give the scale
            self._level = largest if not self._level else largest / 5
            self._fits = [
                Posterior(self.basis, self._prior, sample, self._level) for sample in self._samples
            ]
        turn = len(self.readings) % len(self._fits)
        for index, fit in enumerate(self._fits):
            fit.update(self.readings, explore=index == turn and fit.doubt > 0.02)
        posterior = max(self._fits, key=lambda fit: fit.log_evidence)
        if len(self.readings) > 1.5 * len(self.basis) + 5:
            least = posterior.log_evidence - _RULED_OUT
            self._fits = [fit for fit in self._fits if fit.log_evidence > least]
        self.best, self.posterior = posterior.best, posterior
        return posterior

    def _most_telling(self, posterior: Posterior) -> tuple[Floats, float]:
        """The best of some probes along the least certain directions, and its expected signal."""
        axes = np.linalg.eigh(posterior.covariance)[1].T[-_DIRECTIONS:]
        steps = np.vstack([size * axes for size in _PROBES_RAD])
        probes = posterior.best + np.vstack([0 * axes[0], steps, -steps])
        expected, worth = posterior.preview(probes)
        return probes[worth.argmax()], float(expected[worth.argmax()])

    def _review(self) -> Generator[Floats, Reading, Verdict]:
        """Why is this taking so long? Reading one shape several times tells noise from misfit."""
        spread = self.values.std()
        for _ in range(_REPEATS):
            yield self.best
        repeats = self.values[-_REPEATS:]
        noise = repeats.std(ddof=1)
        surprise = np.sqrt(np.mean(np.square(self._surprises[-len(self.basis) - 4 :])))
        if spread < 1.2 * noise and repeats.mean() < self.values[:_REPEATS].mean() + 2 * noise:
            return "no response"
        return "misfit" if surprise > max(3 * noise, 0.25 * spread) else "noisy"

    def _fall_back(self) -> Steps:
        self.notes.append(
            f"The model did not fit after {len(self.readings)} readings, so a scan took over."
        )
        self.posterior = None
        scan = Scan(self.basis, start=self.readings[self.values.argmax()].amplitudes)
        while (probe := scan.ask()) is not None:
            self.best = scan.best
            reading = yield probe
            scan.tell(reading.value, reading.phase)
        self.best = scan.best
