"""The calibration file: plain HDF5, which MATLAB reads too. docs/formats.md describes it."""

import shutil
from pathlib import Path

import h5py
import numpy as np

from dmctl import files
from dmctl.calibration.calibration import MAX_VALUES, Calibration
from dmctl.errors import InputError

FORMAT = "dmctl calibration"
VERSION = 1
_FAULTS = ("dead", "stuck", "unseen")


def save(calibration: Calibration, path: Path) -> None:
    with files.replacing(path) as scratch:
        # HDF5 is given a Python file, so that a full disk raises OSError like any other write.
        with scratch.open("w+b") as stream, h5py.File(stream, "w") as file:
            _write(calibration, file)
        if path.is_file():
            with files.replacing(path.with_suffix(f".previous{path.suffix}")) as previous:
                shutil.copyfile(path, previous)


def load(path: Path) -> Calibration:
    files.check_file(path, 1024 * files.MIB)
    try:
        with h5py.File(path, "r") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError("it is not a dmctl calibration. Convert it with `dmctl import`.")
            if (version := int(file.attrs["version"])) > VERSION:
                raise InputError(f"it has format {version}, from a later dmctl. Upgrade dmctl.")
            return _read(file)
    except InputError as error:
        raise InputError(f"Cannot use {path}: {error}") from error
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"Cannot use {path}: it is damaged or not a dmctl calibration ({error}). "
            "Restore it from a copy, or convert it with `dmctl import`."
        ) from error


def _write(calibration: Calibration, file: h5py.File) -> None:
    file.attrs.update(
        format=FORMAT,
        version=VERSION,
        pixel_mm=calibration.pixel_mm,
        radius_mm=calibration.radius_mm,
        lengths_on_mirror=int(calibration.lengths_on_mirror),
        law=calibration.law or "",
        identity=calibration.identity,
    )
    if calibration.settle_ms is not None:
        file.attrs["settle_ms"] = calibration.settle_ms
    file.create_dataset("maps_um", data=calibration.maps_um, dtype="f4", fletcher32=True)
    file.create_dataset("flat", data=calibration.flat, dtype="f8", fletcher32=True)
    file["hysteresis"] = np.array(calibration.hysteresis, dtype=float).reshape(-1, 2)
    for name in _FAULTS:
        file[name] = np.array(getattr(calibration, name), dtype=np.int32)
    file.create_group("notes").attrs.update(calibration.notes)


def _read(file: h5py.File) -> Calibration:
    if any(file[name].size > MAX_VALUES for name in ("maps_um", "flat", "hysteresis", *_FAULTS)):
        raise InputError(f"it holds over {MAX_VALUES} values. Use coarser maps.")
    attributes = file.attrs
    dead, stuck, unseen = (tuple(map(int, file[name][()])) for name in _FAULTS)
    return Calibration(
        maps_um=file["maps_um"][()].astype(np.float32, copy=False),
        pixel_mm=float(attributes["pixel_mm"]),
        radius_mm=float(attributes["radius_mm"]),
        flat=file["flat"][()].astype(float),
        lengths_on_mirror=bool(attributes["lengths_on_mirror"]),
        law=attributes["law"] or None,
        identity=str(attributes["identity"]),
        dead=dead,
        stuck=stuck,
        unseen=unseen,
        settle_ms=float(attributes["settle_ms"]) if "settle_ms" in attributes else None,
        hysteresis=tuple((float(a), float(b)) for a, b in file["hysteresis"][()]),
        notes={
            key: value if isinstance(value, str) else float(value)
            for key, value in file["notes"].attrs.items()
        },
    )
