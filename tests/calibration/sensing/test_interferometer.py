import h5py
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from dmctl.calibration.calibration import pixel_grid
from dmctl.calibration.sensing.interferometer import Interferometer
from dmctl.calibration.sensing.wavefront import OutOfRangeError
from dmctl.drivers.sensors import Frame
from dmctl.errors import DeviceError, SaturatedError

SHAPE, CENTRE, RADIUS = (170, 230), (124.0, 80.0), 70
OPTICS = {"pixel_um": 1000.0, "wavelength_nm": 633.0}  # so that a millimetre is a pixel


def lopsided(x, y):
    return 6 * x**3 + 5 * x * y - 4 * y**2


def fringes(phase=lambda x, y: 0 * x, carrier=(0.2, 0.13), shape=SHAPE, level=800.0, w=np.inf):
    rows, columns = np.indices(shape)
    x, y = (columns - CENTRE[0]) / RADIUS, (rows - CENTRE[1]) / RADIUS
    light = level * (np.hypot(x, y) < 1) * np.exp(-2 * (x**2 + y**2) / w**2)
    wave = np.cos(2 * np.pi * (carrier[0] * columns + carrier[1] * rows) + phase(x, y))
    noise = np.random.default_rng(0).normal(20, 3, shape)
    return Frame(np.minimum(light * (1 + 0.8 * wave) + noise, 4095), 4095)


def error_rad(sensor, frame, sign=1):
    phase = sensor.measure(frame) * 2 * np.pi / 0.633
    x, y = pixel_grid(phase.shape, sensor.pixel_mm)
    shift_x, shift_y = np.subtract(sensor.centre_px, CENTRE)
    return np.nanstd(phase - sign * lopsided((x + shift_x) / RADIUS, (y + shift_y) / RADIUS))


def test_measured_interferogram_gives_its_authors_phase(real_data):
    with h5py.File(real_data / "dmlib_multidm" / "calib-example.h5") as file:
        theirs = {
            key: file["RegLSCalib/fringe/FringeAnalysis"][key][()]
            for key in ("img", "unwrapped", "xv", "yv", "centre", "radius")
        }
    frame = Frame(theirs["img"].astype(float), 255)
    sensor = Interferometer(frame, pixel_um=5.2, wavelength_nm=775)
    assert sensor.carrier == pytest.approx([0.0781, -0.0793], abs=0.0005)

    x, y = np.meshgrid(theirs["xv"], theirs["yv"])
    pupil = np.hypot(x - theirs["centre"][0], y - theirs["centre"][1]) < theirs["radius"] - 10
    ours = sensor.phase(frame)
    places = [
        (um[pupil] - um[0, 0] - 5.2 * centre) / (1000 * sensor.pixel_mm) + (len(ours) - 1) / 2
        for um, centre in zip((y, x), sensor.centre_px[::-1], strict=True)
    ]
    assert np.std(map_coordinates(ours, places, order=1) - theirs["unwrapped"][pupil]) < 0.5


@pytest.mark.parametrize(
    ("carrier", "sign"),
    [((0.2, 0.13), 1), ((0, 0.22), 1), ((0.25, 0), 1), ((0.2, -0.2), 1), ((-0.2, 0.13), -1)],
)
def test_sign_follows_the_stated_half_plane(carrier, sign):
    frame = fringes(lopsided, carrier)
    sensor = Interferometer(frame, reference=fringes(carrier=carrier), **OPTICS)
    assert sensor.carrier == pytest.approx(sign * np.array(carrier), abs=0.002)
    assert sensor.centre_px == pytest.approx(CENTRE, abs=0.5)
    assert RADIUS - 4.5 < sensor.radius_mm < RADIUS  # less a rim, of up to one fringe
    assert sensor.beam_radius_mm is None
    assert error_rad(sensor, frame, sign) < 0.05


def test_pupil_cut_by_the_frame_keeps_its_centre():
    sensor = Interferometer(plane := fringes(shape=(125, 230)), reference=plane, **OPTICS)
    assert sensor.centre_px == pytest.approx(CENTRE, abs=1)
    assert error_rad(sensor, fringes(lopsided, shape=(125, 230))) < 0.05


def test_beam_is_measured_when_both_arms_are_the_same_gaussian():
    sensor = Interferometer(fringes(w=0.8), **OPTICS)
    assert sensor.beam_radius_mm == pytest.approx(0.8 * RADIUS, rel=0.02)


def test_phase_too_steep_to_unwrap_is_refused():
    sensor = Interferometer(fringes(), **OPTICS)
    with pytest.raises(OutOfRangeError, match="2π steps"):
        sensor.measure(fringes(lambda x, y: 45 * (x**2 + y**2)))


@pytest.mark.parametrize(
    ("frame", "error", "words"),
    [
        (fringes(level=0), DeviceError, "dark"),
        (Frame(np.zeros(SHAPE), 4095), DeviceError, "dark"),
        (fringes(carrier=(0, 0)), DeviceError, "fringes"),
        (fringes(level=4000), SaturatedError, "saturate"),
        (Frame(np.full(SHAPE, np.nan), 4095), DeviceError, "not finite"),
    ],
)
def test_unusable_frame_is_refused_whether_first_or_later(frame, error, words):
    with pytest.raises(error, match=words):
        Interferometer(frame, **OPTICS)
    with pytest.raises(error, match=words):
        Interferometer(fringes(), **OPTICS).measure(frame)
