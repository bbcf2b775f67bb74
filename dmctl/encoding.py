"""Our values as JSON: dataclasses as objects, arrays as lists, and NaN or infinity as null."""

from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

import msgspec


def plain(value: Any) -> Any:
    """A value that JSON has no form for, as one that it has."""
    if hasattr(value, "tolist"):  # numpy's arrays and numbers, without importing it
        return value.tolist()
    if isinstance(value, str | PurePath):  # msgspec takes no subclasses of the plain types
        return str(value)
    if isinstance(value, float):
        return float(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Iterable):
        return list(value)
    raise TypeError(f"JSON has no form for a {type(value).__name__}")


to_json = msgspec.json.Encoder(enc_hook=plain).encode
