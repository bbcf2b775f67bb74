"""From any file that dmctl knows to a calibration."""

from pathlib import Path
from typing import Any

from dmctl.calibration.calibration import Calibration
from dmctl.calibration.importers import arrays, dmlib
from dmctl.errors import InputError


def import_calibration(path: str | Path, **options: Any) -> Calibration:
    """Read another program's calibration."""
    path = Path(path)
    if group := dmlib.group_in(list(arrays.shapes(path))):
        return dmlib.read(path, group)
    raise InputError(f"{path} is not a dmlib calibration.")
