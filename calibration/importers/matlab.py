"""The numeric variables of a MATLAB file up to v7, with the fields of its structs."""

import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from dmctl.calibration.calibration import MAX_VALUES
from dmctl.errors import InputError

Variable = tuple[str, tuple[int, ...], Callable[[], Any]]
"""A name, a shape, and the call that loads the values."""

_NUMERIC = ("double", "single", "int", "uint", "logical", "sparse")
_COMPRESSED = 15


def variables(path: Path) -> Iterator[Variable]:
    _check_elements(path)
    for name, shape, kind in io.whosmat(path, appendmat=False):
        if kind.startswith(_NUMERIC):
            yield name, shape, partial(_load, path, name)
        elif kind == "struct" and shape == (1, 1):
            yield from _fields(name, _load(path, name))


def _load(path: Path, name: str) -> Any:
    value = io.loadmat(path, appendmat=False, variable_names=[name])[name]
    return value.toarray() if sparse.issparse(value) else value


def _fields(name: str, value: Any) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biuf":
        yield name, value.shape, lambda: value
    elif value.size == 1:
        for field in value.dtype.names or ():
            yield from _fields(f"{name}.{field}", value[field].item())


def _check_elements(path: Path) -> None:
    """Refuse a file that is cut short or unpacks to too much: a struct's shape shows neither."""
    size, unpacked = path.stat().st_size, 0
    with path.open("rb") as stream:
        order = {b"IM": "<II", b"MI": ">II"}.get(stream.read(128)[126:])
        while order and (start := stream.tell()) < size:
            kind, length = struct.unpack(order, stream.read(8))
            end = start + 8 + length
            if end > size:
                raise ValueError(f"{end - size} bytes are missing")
            if kind == _COMPRESSED:
                _, length = struct.unpack(
                    order, zlib.decompressobj().decompress(stream.read(999), 8)
                )
            unpacked += length
            stream.seek(end)
    if unpacked > 8 * MAX_VALUES:
        raise InputError("it unpacks to over 1 GiB. Save the one variable in a file of its own.")
