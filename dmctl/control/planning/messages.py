"""What `plan` takes and gives. Clients import this, so nothing heavy loads with it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal, Self

from annotated_types import Gt, Len

from dmctl.optics.modes import Mode

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Objective = Literal["fibre", "focus"]
Model = Literal["exact", "quartic", "weak"]
Solution = Literal["modes", "free_fit"]

MAX_MAP_SIDE = 256  # what fits in one message


@dataclass(frozen=True)
class CorrectorRequest:
    modes: Sequence[tuple[int, int]]
    """[n, m] of up to 66 modes, which share one ratio."""
    ratio: float | None = None
    """R/w. Left out, the best one is found."""
    mirror: str | None = None
    """The mirror whose calibration and limits to plan on. Left out, an ideal one."""
    max_amplitude: Annotated[float, Gt(0)] | None = None
    """A bound on each mode. By default five times the aberration."""


@dataclass(frozen=True)
class MapRequest:
    values: Annotated[
        Sequence[Annotated[Sequence[float | None], Len(3, MAX_MAP_SIDE)]], Len(3, MAX_MAP_SIDE)
    ]
    """Rows of wavefront, centred on the beam; x grows along a row. null where not measured."""
    pixel: Annotated[float, Gt(0)]
    """The distance between values, in units of w."""

    @classmethod
    def of(cls, array: "ArrayLike", pixel: float) -> Self:
        """From an array with NaN for what was not measured, averaged down if it is large."""
        import numpy as np

        from dmctl.optics.aberration import WavefrontMap

        values = WavefrontMap(array, pixel).values
        block = math.ceil(max(values.shape) / (MAX_MAP_SIDE - 2))
        if block > 1:  # doubled first, so that the padding can be equal on both sides
            half = [-side % block for side in values.shape]
            values = values.repeat(2, axis=0).repeat(2, axis=1)
            values = np.pad(values, [(side, side) for side in half], constant_values=np.nan)
            blocks = values.reshape(-1, 2 * block, values.shape[1] // (2 * block), 2 * block)
            known = (~np.isnan(blocks)).sum(axis=(1, 3))
            means = np.nansum(blocks, axis=(1, 3)) / np.maximum(known, 1)
            values = np.where(known >= 2 * block**2, means, np.nan)
        rows = [[None if math.isnan(v) else float(f"{v:.6g}") for v in row] for row in values]
        return cls(rows, pixel * block)


@dataclass(frozen=True)
class PlannedCorrector:
    ratio: float
    modes: list[Mode]
    """In the request's unit and norm, ready for `set_modes`."""
    ratio_range: tuple[float, float]
    """The ratios that keep 99% of the recovery, with any other corrector's ratio unchanged."""
    limited: bool
    """True if the mirror's stroke, or the bound on amplitudes, held it back."""
    mirror: str | None


@dataclass(frozen=True)
class Alternative:
    power_after: float
    recovery: float
    limited: bool


@dataclass(frozen=True)
class Landscape:
    ratios: list[list[float]]
    """The ratios scanned, for each corrector. They are not evenly spaced."""
    recovery: list[float | list[float]]
    """A curve for one corrector. For two, [i][j] is at the first's ratio i and the second's j."""


@dataclass(frozen=True)
class Planned:
    correctors: list[PlannedCorrector]
    power_before: float
    power_after: float
    """Both are relative to the same bench with no aberration."""
    recovery: float
    """The share of the lost power that comes back."""
    at_ratio_1: Alternative
    """What the same modes give at R/w = 1."""
    free_fit: Alternative | None
    """What the mirrors give with every actuator free. None if all correctors are ideal."""
    applied: Solution | None
    notes: list[str]
    """What to know before trusting the figures."""
    landscape: Landscape | None
