"""Range checks for the simulator's many numeric options."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real

from dmctl.errors import InputError, unknown


def within(lowest: float, highest: float, **options: float | None) -> None:
    """Refuse any option that is given and is not a number in this range."""
    for name, value in options.items():
        if value is not None and not (isinstance(value, Real) and lowest <= value <= highest):
            raise InputError(
                f"{name} = {value!r:.40} cannot be simulated. "
                f"Give a number from {lowest:g} to {highest:g}."
            )


def whole(lowest: int, highest: float, **options: int | None) -> None:
    """Refuse any option that is given and is not a whole number in this range."""
    within(lowest, highest, **options)
    for name, value in options.items():
        if value is not None and not isinstance(value, Integral):
            raise InputError(f"{name} = {value!r} cannot be simulated. Give a whole number.")


def pair(name: str, values: Sequence[float], limit: float = 1e6) -> None:
    """Refuse anything but an x and a y, each within ±limit."""
    if len(values) != 2:
        raise InputError(f"{name} has {len(values)} values. Give two, x and then y.")
    for value in values:
        within(-limit, limit, **{name: value})


def length(**options: float | None) -> None:
    """Refuse a size, in any unit, that is not finite and above zero."""
    within(1e-6, 1e6, **options)


def radius(**options: float | None) -> None:
    """Refuse an aperture that is not above zero. Infinity is no aperture at all."""
    within(1e-3, math.inf, **options)


def choice(name: str, value: str, known: Collection[str]) -> None:
    """Refuse a word that is not one of those known."""
    if value not in known:
        raise InputError(unknown(name, value, known))
