import dataclasses

import h5py
import numpy as np
import pytest

from dmctl.calibration import Calibration, storage
from dmctl.errors import InputError, StorageError

MAPS = np.random.default_rng(0).normal(size=(4, 30, 31)).astype(np.float32)
MAPS[:, 0, 0] = np.nan
FULL = Calibration(
    maps_um=MAPS,
    pixel_mm=0.1,
    radius_mm=1.4,
    flat=np.array([0.1, -0.2, 0, 1]),
    lengths_on_mirror=False,
    law="square",
    identity="Maker µ-12",
    dead=(0,),
    stuck=(1,),
    unseen=(2,),
    settle_ms=1.5,
    hysteresis=((0.1, 0.05, 2.0),),
    notes={"sensor": "Shack–Hartmann", "poke": 0.2},
)


@pytest.fixture
def path(tmp_path):
    FULL.save(tmp_path / "dm.h5")
    return tmp_path / "dm.h5"


def test_everything_comes_back(path):
    np.testing.assert_equal(dataclasses.asdict(Calibration.load(path)), dataclasses.asdict(FULL))


def test_strings_of_variable_length_are_read_too(path):
    with h5py.File(path, "r+") as file:
        file.attrs.update(format="dmctl calibration", law="square", identity=FULL.identity)
    assert (Calibration.load(path).law, Calibration.load(path).identity) == ("square", "Maker µ-12")


def test_a_new_file_keeps_the_one_before(path):
    dataclasses.replace(FULL, radius_mm=1).save(path)
    assert Calibration.load(path).radius_mm == 1
    assert Calibration.load(path.with_name("dm.previous.h5")).radius_mm == 1.4


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def fill_the_disk(calibration, file):
        file["maps_um"] = MAPS
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(storage, "_write", fill_the_disk)
    with pytest.raises(StorageError, match="No space"):
        FULL.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert Calibration.load(path).fingerprint == FULL.fingerprint


def test_a_file_cut_short_anywhere_is_refused(path):
    whole = path.read_bytes()
    for end in range(0, len(whole), len(whole) // 20):
        path.write_bytes(whole[:end])
        with pytest.raises(InputError, match=r"damaged|empty"):
            Calibration.load(path)


@pytest.mark.parametrize(
    "stored",
    [MAPS[1, 5, 5].tobytes(), np.float64(1.4).tobytes(), b"Maker"],
    ids=["maps", "radius", "identity"],
)
def test_a_flipped_bit_is_noticed(path, stored):
    content = bytearray(path.read_bytes())
    content[content.index(stored)] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        Calibration.load(path)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("version", 2, "later dmctl"),
        ("format", "other", "dmctl import"),
        ("law", "cubic", "cubic"),
        ("pixel_mm", np.nan, "pixel size"),
        ("settle_ms", np.inf, "settling time"),
    ],
)
def test_an_unusable_attribute_is_refused(path, name, value, message):
    with h5py.File(path, "r+") as file:
        file.attrs[name] = value
    with pytest.raises(InputError, match=message):
        Calibration.load(path)


def oversized(file, other):
    file.create_dataset("maps_um", (4, 10**5, 10**5), "f4", compression="gzip")


def linked(file, other):
    file["maps_um"] = h5py.ExternalLink(other, "maps_um")


def stored_elsewhere(file, other):
    file.create_dataset("maps_um", (4, 3, 3), "f4", external=[(other, 0, 144)])


def virtual(file, other):
    layout = h5py.VirtualLayout(MAPS.shape, "f4")
    layout[:] = h5py.VirtualSource(other, "maps_um", MAPS.shape)
    file.create_virtual_dataset("maps_um", layout)


@pytest.mark.parametrize("replace_maps", [oversized, linked, stored_elsewhere, virtual])
def test_maps_that_are_huge_or_in_another_file_are_not_read(path, replace_maps):
    FULL.save(other := path.with_name("other.h5"))
    with h5py.File(path, "r+") as file:
        del file["maps_um"]
        replace_maps(file, str(other))
    with pytest.raises(InputError, match=r"over the limit|in the file itself"):
        Calibration.load(path)
