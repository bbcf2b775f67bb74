"""Logs of commands with the response to each, reduced to the response to each actuator."""

import re
from pathlib import Path

import numpy as np

from dmctl.arrays import Floats
from dmctl.calibration.importers import arrays
from dmctl.calibration.importers.arrays import Array
from dmctl.calibration.importers.options import Axis
from dmctl.errors import InputError

# Commands that are this close to dependent would turn noise into response.
_RANK_TOLERANCE = 1e-4


def read(path: Path, array: Array, commands: str | Path, axis: Axis | None) -> tuple[Floats, Array]:
    """The commands and the responses, each with one step of the log to a row."""
    if columns := re.fullmatch(r"(\d{1,6})-(\d{1,6})", str(commands)):
        first, last = int(columns[1]), int(columns[2])
        if array.ndim != 2 or not 1 <= first <= last < array.shape[1]:
            raise InputError(
                f"Columns {commands} leave no responses in an array of shape {array.shape}. "
                "Count the columns of numbers from 1; the responses follow the commands."
            )
        return array[:, first - 1 : last].astype(float), array[:, last:]
    sent = arrays.read_beside(path, commands).astype(float)
    if sent.ndim == 2:
        if axis != "last" and len(sent) == len(array):
            return sent, array
        if axis != "first" and sent.shape[1] == array.shape[-1]:
            return sent.T, np.moveaxis(array, -1, 0)
        if axis != "first" and len(sent) == array.shape[-1]:
            return sent, np.moveaxis(array, -1, 0)
    raise InputError(
        f"Commands of shape {sent.shape} do not fit responses of shape {array.shape}. "
        "Give both with one step of the log to a row."
    )


def per_actuator(commands: Floats, responses: Array) -> tuple[Floats, dict[str, str | float]]:
    """Least squares, with a constant for the bench's own aberration; and notes on the fit."""
    values = responses.reshape(len(responses), -1).astype(float)
    recorded = np.isfinite(values).any(axis=1)
    commands, values = commands[recorded], values[recorded]
    if not (commands.size and (np.abs(commands) <= 1).all()):
        raise InputError("A log needs responses, and finite commands from −1 to 1. Rescale them.")
    moved = np.ptp(commands, axis=0) > 0
    notes: dict[str, str | float] = {"log_steps": len(commands)}
    design = commands[:, moved] - commands[:, moved].mean(axis=0)
    if _rank(design) == moved.sum():
        values -= values.mean(axis=0)
    else:
        design = commands[:, moved]
        notes["reference"] = "The log has no step to refer to, so responses count from zero."
    if not moved.any() or _rank(design) < moved.sum():
        raise InputError(
            f"The log has {_rank(design)} independent commands for {moved.sum()} actuators, too "
            "few to tell them apart. Record a longer one, with random or single pokes."
        )
    fitted = np.zeros((commands.shape[1], values.shape[1]))
    fitted[moved] = np.linalg.pinv(design) @ values
    if total := np.nansum(values**2):
        residual = np.nansum((design @ fitted[moved] - values) ** 2)
        notes["log_residual"] = round(float(np.sqrt(residual / total)), 4)
    return fitted.reshape(-1, *responses.shape[1:]), notes


def _rank(matrix: Floats) -> int:
    return int(np.linalg.matrix_rank(matrix, rtol=_RANK_TOLERANCE)) if matrix.size else 0
