import numpy as np
import pytest

from dmctl.calibration import import_calibration
from dmctl.errors import InputError
from tests.calibration.importers import mirrors
from tests.calibration.importers.mirrors import saved

MAPS = {"pixel_mm": 0.1, "unit": "um"}
NOLL = {"index": "noll", "first_index": 2, "norm": "rms", "unit": "um", "actuator_axis": "first"}
SLOPES = {"kind": "slopes", "unit": "mrad", "lenslet_um": 150}


def asked(path, **options):
    with pytest.raises(InputError) as raised:
        import_calibration(path, **options)
    assert all(option in str(raised.value) for option in raised.value.data["options"])
    return set(raised.value.data["options"])


def test_maps_keep_their_axes_and_lengths(tmp_path):
    calibration = import_calibration(saved(tmp_path, mirrors.stack()), kind="maps", **MAPS)
    assert mirrors.error(calibration) < 1e-6
    assert calibration.radius_mm == pytest.approx(1.0)
    assert calibration.lengths_on_mirror
    assert calibration.law is None
    assert not calibration.flat.any()


@pytest.mark.parametrize(
    ("options", "um"),
    [
        ({"unit": "nm", "surface": True}, 0.002),
        ({"unit": "um", "surface": True, "incidence_deg": 60}, 1),
        ({"unit": "waves", "wavelength_nm": 633, "poke": -0.5}, -1.266),
        ({"unit": "rad", "wavelength_nm": 628.3185}, 0.1),
    ],
)
def test_values_become_wavefront_per_unit_of_command(tmp_path, options, um):
    calibration = import_calibration(saved(tmp_path, mirrors.stack()), pixel_mm=0.1, **options)
    assert calibration.maps_um == pytest.approx(um * mirrors.stack(), rel=1e-5)


@pytest.mark.parametrize("outside", [np.nan, 0])
def test_the_radius_is_that_of_the_largest_centred_disc(tmp_path, outside):
    row, column = np.indices((60, 64))
    inside = np.hypot(row - 29.5, column - 33.5) <= 22
    maps = np.where(inside, mirrors.stack(60, 64, 0.04), outside)
    maps[2, 25, 30] = outside  # a dropout is not the pupil's edge
    calibration = import_calibration(saved(tmp_path, maps), pixel_mm=0.04, unit="um")
    assert calibration.radius_mm == pytest.approx(20 * 0.04, rel=0.03)


def test_responses_that_fade_to_zero_are_measured_there(tmp_path):
    maps = mirrors.stack(60, 60).round(6)
    assert import_calibration(saved(tmp_path, maps), **MAPS).measured.all()


def test_an_actuator_without_a_map_is_unseen(tmp_path):
    maps = mirrors.stack()
    maps[1], maps[3] = np.nan, 0
    assert import_calibration(saved(tmp_path, maps), **MAPS).unseen == (1, 3)


def test_large_maps_are_binned_about_their_centre(tmp_path):
    path = saved(tmp_path, mirrors.stack(262, 275, 0.008))
    calibration = import_calibration(path, pixel_mm=0.008, unit="um")
    assert max(calibration.measured.shape) < 100
    assert mirrors.error(calibration) < 1e-3


def test_maps_in_matlabs_order_are_asked_about(tmp_path):
    path = saved(tmp_path, np.moveaxis(mirrors.stack(20, 20), 0, -1))
    assert asked(path, **MAPS) == {"--actuator-axis"}
    assert mirrors.error(import_calibration(path, actuator_axis="last", **MAPS)) < 1e-6


def test_a_mask_unpacks_lists_of_pixels(tmp_path):
    mask = np.hypot(*(np.indices((20, 24)) - np.array([9.5, 11.5])[:, None, None])) < 9
    np.savez(tmp_path / "a.npz", responses=mirrors.stack()[:, mask].T, pupil=mask)
    calibration = import_calibration(tmp_path / "a.npz", kind="maps", mask="pupil", **MAPS)
    assert mirrors.error(calibration) < 1e-6


def test_a_folder_of_maps_is_stacked_in_numerical_order(tmp_path):
    for number, one in enumerate(mirrors.stack(), start=8):
        np.savetxt(tmp_path / f"poke{number}.csv", one, delimiter=",")
    assert mirrors.error(import_calibration(tmp_path, **MAPS)) < 1e-6


def test_all_that_is_missing_is_asked_for_at_once(tmp_path):
    flat = saved(tmp_path, np.linspace(100, 150, 5) + 0.5, "flat.npy")
    wanted = {"--pixel-mm", "--unit", "--flat-unit", "--min-v", "--max-v", "--law"}
    assert asked(saved(tmp_path, mirrors.stack()), flat=flat) == wanted
    square = saved(tmp_path, np.eye(6))
    assert asked(square) == {"--kind"}
    wanted = {"--actuator-axis", "--index", "--first-index", "--norm", "--wavelength-nm"}
    assert asked(square, kind="control", unit="rad") == wanted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pixel_mm": float("nan")}, "--pixel-mm"),
        ({"pixel_mm": -1}, "--pixel-mm"),
        ({"unit": "inch"}, "--unit"),
        ({"unit": "mrad"}, "unit of slope"),
        ({"poke": 0}, "--poke"),
        ({"incidence_deg": 45}, "--surface"),
        ({"norm": "rms"}, "no use for --norm"),
        ({"flat_unit": "volts"}, "--flat FILE"),
        ({"pixel": 1}, "Did you mean"),
    ],
)
def test_a_wrong_or_idle_option_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        import_calibration(saved(tmp_path, mirrors.stack()), **MAPS | options)


@pytest.mark.parametrize("value", [0, np.nan, np.inf, 1e300])
def test_maps_without_a_usable_response_are_refused(tmp_path, value):
    with pytest.raises(InputError, match=r"no response|infinities"):
        import_calibration(saved(tmp_path, np.full((5, 8, 9), value)), **MAPS)


def test_oblong_maps_are_off_centre_only_if_their_pupil_is(tmp_path):
    maps = np.random.default_rng(0).normal(size=(5, 10, 20))
    assert "warning" not in import_calibration(saved(tmp_path, maps), **MAPS).notes
    maps[:, :, :7] = np.nan
    assert "off centre" in import_calibration(saved(tmp_path, maps), **MAPS).notes["warning"]


def test_an_unlikely_unit_is_pointed_out(tmp_path):
    calibration = import_calibration(saved(tmp_path, mirrors.stack()), pixel_mm=0.1, unit="m")
    assert "Check the unit" in calibration.notes["unit_warning"]


@pytest.mark.parametrize(
    ("index", "first_index", "norm", "column", "formula"),
    [
        ("noll", 2, "rms", 5, lambda x, y: 8**0.5 * (3 * (x**2 + y**2) - 2) * y),
        ("ansi", 0, "rms", 3, lambda x, y: 6**0.5 * 2 * x * y),
        ("fringe", 1, "peak", 6, lambda x, y: (3 * (x**2 + y**2) - 2) * x),
    ],
)
def test_zernike_coefficients_are_drawn_as_numbered(
    tmp_path, index, first_index, norm, column, formula
):
    matrix = np.zeros((9, 52))  # 52 is a mirror's count, so the columns are the actuators
    matrix[column, 7] = 1
    options = {"index": index, "first_index": first_index, "norm": norm, "unit": "um"}
    calibration = import_calibration(saved(tmp_path, matrix), kind="zernike", pupil_mm=2, **options)
    inside = calibration.measured
    assert np.allclose(
        calibration.maps_um[7, inside], formula(*calibration.grid_mm())[inside], atol=1e-6
    )


def test_a_header_that_skips_modes_is_not_passed_over(tmp_path):
    (tmp_path / "z.csv").write_text("Z2,Z3,Z11\n0.1,0.2,0.3\n0.3,0.1,0.2")
    with pytest.raises(InputError, match="Z11 follows Z3"):
        import_calibration(tmp_path / "z.csv", kind="zernike", **NOLL)


def test_a_control_matrix_gives_its_own_commands_back(tmp_path):
    control = np.random.default_rng(1).normal(size=(12, 7))
    control[4] = 0
    np.savetxt(tmp_path / "c.txt", control)
    calibration = import_calibration(tmp_path / "c.txt", kind="control", **NOLL)
    modes = import_calibration(saved(tmp_path, np.eye(7)), kind="zernike", **NOLL)
    inside = modes.measured
    made = control.T @ calibration.maps_um[:, inside]
    assert np.allclose(made, modes.maps_um[:, inside], atol=1e-5)
    assert calibration.unseen == (4,)
    assert not calibration.lengths_on_mirror


def test_slopes_integrate_to_the_maps_in_every_arrangement(tmp_path):
    mask, x, y = mirrors.lenslets()
    slopes = mirrors.slopes(x, y)
    grid = np.full((5, *mask.shape, 2), np.nan)
    grid[:, mask] = slopes
    masked = {"mask": saved(tmp_path, mask, "mask.npy")}
    placed = {"lenslets": saved(tmp_path, np.column_stack([x, y]) * 270 + 512, "spots.npy")}
    in_pixels = {"unit": "px", "pixel_um": 5, "focal_mm": 10}
    for array, options in [
        (grid, {}),
        (grid.transpose(3, 1, 2, 0), {}),
        (slopes.T.reshape(-1, 5), masked | {"slope_order": "xxyy"}),
        (slopes.reshape(5, -1) * 2, placed | in_pixels | {"slope_order": "xyxy"}),
    ]:
        calibration = import_calibration(saved(tmp_path, array), **SLOPES | options)
        assert mirrors.error(calibration) < 0.03
        assert "warning" not in calibration.notes


def test_slopes_with_y_reversed_are_pointed_out(tmp_path):
    mask, x, y = mirrors.lenslets()
    path = saved(tmp_path, mirrors.slopes(x, y) * (1, -1))
    calibration = import_calibration(path, mask=saved(tmp_path, mask, "mask.npy"), **SLOPES)
    assert "fits no surface" in calibration.notes["warning"]


def test_a_log_is_fitted_without_the_benchs_own_aberration(tmp_path):
    commands = np.random.default_rng(2).uniform(-0.5, 0.5, (12, 5))
    frames = np.tensordot(commands, mirrors.stack(), 1) + np.linspace(0, 3, 24)
    frames[3] = np.nan
    np.savez(tmp_path / "log.npz", sent=commands, frames=frames)
    assert mirrors.error(import_calibration(tmp_path / "log.npz", commands="sent", **MAPS)) < 1e-5


def test_a_log_may_be_one_table(tmp_path):
    random = np.random.default_rng(3)
    commands, influence = random.uniform(-1, 1, (20, 4)), random.normal(size=(4, 6))
    commands[:, 2] = 0.1
    table = np.column_stack([np.arange(20) / 10, commands, commands @ influence])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",")
    logged = import_calibration(tmp_path / "log.csv", kind="zernike", commands="2-5", **NOLL)
    influence[2] = 0
    direct = import_calibration(saved(tmp_path, influence), kind="zernike", **NOLL)
    assert np.allclose(logged.maps_um, direct.maps_um, atol=1e-5, equal_nan=True)
    assert logged.unseen == (2,)


def test_a_log_needs_as_many_independent_commands_as_actuators(tmp_path):
    pokes = 0.2 * np.eye(5)
    path = saved(tmp_path, 0.2 * mirrors.stack())
    assert (
        mirrors.error(import_calibration(path, commands=saved(tmp_path, pokes, "c.npy"), **MAPS))
        < 1e-6
    )
    pokes[:, 1] = pokes[:, 0]
    with pytest.raises(InputError, match="4 independent commands for 5 actuators"):
        import_calibration(path, commands=saved(tmp_path, pokes, "c.npy"), **MAPS)
