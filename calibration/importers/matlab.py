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

# The format's codes for elements, for classes of array, and for the flag of a complex one.
_PLAIN_DATA = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX, _COMPRESSED = 14, 15
_CHAR, _SPARSE, _LAST_NUMERIC = 4, 5, 15
_COMPLEX = 0x800


def variables(path: Path) -> Iterator[Variable]:
    _check_file(path)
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


def _check_file(path: Path) -> None:
    """SciPy trusts a file's tags, and a wrong one crashes the whole process. So look first."""
    size, unpacked = path.stat().st_size, 0
    with path.open("rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(128)[126:])
        while order and stream.tell() < size:
            kind, stored = struct.unpack(f"{order}II", stream.read(8))
            if stream.tell() + stored > size:
                raise ValueError(f"{stream.tell() + stored - size} bytes are missing")
            content, length = stream.read(stored), stored
            if kind == _COMPRESSED:
                length = struct.unpack(f"{order}II", zlib.decompressobj().decompress(content, 8))[1]
            if (unpacked := unpacked + length) > 8 * MAX_VALUES:
                raise InputError("it unpacks to over 1 GiB. Save the one variable on its own.")
            if kind == _COMPRESSED:
                content = zlib.decompressobj().decompress(content, length + 16)
            _check_matrix(memoryview(content)[8 if kind == _COMPRESSED else 0 :], order)


def _check_matrix(content: memoryview, order: str) -> None:
    parts = list(_elements(content, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    array_class = flags & 0xFF
    holds_arrays = not _CHAR <= array_class <= _LAST_NUMERIC
    needed = (6 if array_class == _SPARSE else 4) + bool(flags & _COMPLEX)
    if not holds_arrays and len(parts) < needed:
        raise ValueError("an array lacks its values")
    for kind, part in parts:
        if kind == _MATRIX and holds_arrays:
            _check_matrix(part, order)
        elif kind not in _PLAIN_DATA:
            raise ValueError(f"an element has the unknown type {kind}")


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(content) >= 8:
        kind, length = struct.unpack_from(f"{order}II", content)
        if kind >> 16:  # up to four bytes fit in the tag itself
            yield kind & 0xFFFF, content[4:8]
            length = 0
        else:
            yield kind, content[8 : 8 + length]
        content = content[8 + length + -length % 8 :]
