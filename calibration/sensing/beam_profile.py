"""What is known of a beam from its image. Clients import this, so nothing heavy loads with it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BeamProfile:
    radius_px: float
    """w, the 1/e² radius: the RMS of the two axes'."""
    centre_px: tuple[float, float]
    """Column and row."""
    major_px: float
    """The longest diameter."""
    minor_px: float
    angle_deg: float
    """Of the major axis, from the columns' direction towards the rows'."""
    radius_mm: float | None
    """w, if the pixel size is known."""
    centre_mm: tuple[float, float] | None
    """From the middle of the frame."""
    warnings: list[str]
