import math
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmctl.clock import ManualClock
from dmctl.drivers.drive import Drive
from dmctl.errors import DeviceError, InputError
from dmctl.optics.modes import Mode
from dmctl.sim import PRESETS, SimBench


def hex19(**options):
    return SimBench(clock=ManualClock()).add_mirror("hex19", **options)


def drive_through(mirror, levels):
    """The first actuator's deflection after each level."""
    deflections = []
    for level in levels:
        mirror.apply(np.full(mirror.actuators, level))
        deflections.append(mirror.deflection[0])
    return np.array(deflections)


def wavefront_um(mirror, x_mm, y_mm):
    return mirror.surface.sampler(np.array([x_mm]), np.array([y_mm]))(mirror.deflection).item()


@pytest.mark.parametrize("name", PRESETS)
def test_preset_is_flat_at_command_zero_and_has_the_actuators_in_its_name(name):
    bench = SimBench()
    mirror = bench.add_mirror(name)
    mirror.apply(np.zeros(mirror.actuators))
    assert name.endswith(str(mirror.actuators))
    assert bench.coupled_power() == pytest.approx((1 - math.exp(-4.5)) ** 2, abs=1e-4)


def test_bump_has_its_stroke_at_the_actuator_and_its_coupling_at_the_next():
    mirror = hex19(stroke_um=0.2)
    mirror.apply(np.eye(19)[0])
    assert wavefront_um(mirror, 0.0, 0.0) == pytest.approx(0.2)
    assert wavefront_um(mirror, 2.5, 0.0) == pytest.approx(0.06)


def test_mount_flips_then_turns_then_moves():
    mirror = hex19(flip=True, rotation_deg=90, offset_mm=(0.5, 0.25))
    mirror.apply(np.eye(19)[1])  # at (2.5, 0) on the mirror
    assert wavefront_um(mirror, 0.5, -2.25) == pytest.approx(2.0)


@pytest.mark.parametrize(
    "mount", [{}, {"flip": True}, {"rotation_deg": 25, "flip": True, "offset_mm": (0.8, -0.4)}]
)
def test_twin_of_the_nominal_maps_acts_as_the_preset_does(mount):
    maps_um, pixel_mm = PRESETS["square52"].maps()
    command, flat = np.random.default_rng(3).normal(0, 0.03, (2, 52))
    real, copy = (SimBench(aberration=[Mode(3, 1, 0.4), Mode(2, -2, 0.3)]) for _ in range(2))
    real.add_mirror("square52", **mount).apply(command)
    twin = copy.add_twin(maps_um=maps_um, pixel_mm=pixel_mm, radius_mm=7.5, flat=flat, **mount)
    twin.apply(flat + command)
    assert real.coupled_power() < 0.8
    assert copy.coupled_power() == pytest.approx(real.coupled_power(), abs=1e-3)
    assert np.array_equal(twin.positions, PRESETS["square52"].positions)


def test_twin_interpolates_coarse_maps_and_loses_the_light_beyond_them():
    x = np.arange(-5, 6) * 0.2
    maps_um = np.broadcast_to(np.cos(2 * x), (1, 7, 11))
    bench = SimBench()
    twin = bench.add_twin(maps_um=maps_um, pixel_mm=0.2, radius_mm=1.0)
    inside = math.erf(1.1 * math.sqrt(2)) * math.erf(0.7 * math.sqrt(2))
    assert bench.coupled_power() == pytest.approx(inside**2, abs=1e-3)
    twin.apply([1.0])
    assert wavefront_um(twin, 0.3, 0.1) == pytest.approx(math.cos(0.6), abs=1e-3)


def test_square_law_mirror_rests_at_zero_volts_and_bends_as_their_square():
    mirror = SimBench().add_mirror("square140")
    assert not mirror.output.any()
    mirror.receive(np.full(140, 100.0))
    assert mirror.deflection == pytest.approx(-0.5)
    mirror.apply(np.full(140, 0.3))
    assert mirror.deflection == pytest.approx(0.3)


def test_any_preset_can_take_the_square_law():
    drive = SimBench().add_mirror("square69", law="square").drive
    assert drive == Drive(0, 1, rest=0, unit="V", law="square")


def test_amplifier_saturates_beyond_the_range_of_its_drive():
    mirror = hex19(drive=Drive(-10, 30, unit="V"))
    mirror.receive([20.0, 99.0, *[10.0] * 17])
    assert mirror.deflection[:3] == pytest.approx([0.5, 1, 0])
    with pytest.raises(InputError, match="19 finite"):
        mirror.receive([math.nan] * 19)


def test_lag_is_exponential_and_over_by_the_settling_time():
    mirror = hex19(lag_ms=2)
    assert drive_through(mirror, [1.0]) == pytest.approx([0])
    mirror.clock.sleep(0.002)
    assert drive_through(mirror, [-1.0]) == pytest.approx([1 - 1 / math.e])
    mirror.clock.sleep(mirror.settle_ms / 1000)
    assert mirror.deflection == pytest.approx(-1, abs=0.002)


def test_dac_makes_only_its_own_steps():
    levels = np.unique(drive_through(hex19(dac_bits=3), np.linspace(-1, 1, 50)))
    assert levels == pytest.approx(np.linspace(-1, 1, 8))


def test_dead_and_stuck_actuators_ignore_commands_and_gains_scatter():
    mirror = SimBench().add_mirror("square140", dead=[3], stuck=[7], stuck_at=-0.2, gain_error=0.1)
    mirror.apply(np.ones(140))
    assert mirror.deflection[[3, 7]] == pytest.approx([0, -0.2])
    assert np.delete(mirror.deflection, [3, 7]).std() == pytest.approx(0.1, rel=0.2)


def test_rest_error_has_its_size_and_a_command_undoes_it():
    bench = SimBench(wavelength_nm=1000)
    mirror = bench.add_mirror("square69", rest_error_rad=0.8)
    axis = np.linspace(-5.25, 5.25, 101)
    shape_um = mirror.surface.sampler(axis, axis)(mirror.deflection)
    assert math.tau * shape_um[np.hypot(axis, axis[:, None]) < 5.25].std() == pytest.approx(
        0.8, 0.02
    )
    assert bench.coupled_power() < 0.8
    mirror.apply(-mirror.deflection)
    assert bench.coupled_power() > 0.977


@pytest.mark.parametrize("model", ["dahl", "preisach"])
def test_hysteresis_loop_has_its_width_and_trails_the_command(model):
    steady = drive_through(
        hex19(hysteresis=0.15, hysteresis_model=model), [1, -1] * 5 + [0, 1, 0, -1]
    )
    rising, top, falling, bottom = steady[-4:]
    assert (top, bottom) == pytest.approx((1, -1))
    assert (falling - rising) / (top - bottom) == pytest.approx(0.15)


@pytest.mark.parametrize(("model", "closes"), [("dahl", False), ("preisach", True)])
def test_only_the_preisach_model_closes_its_minor_loops(model, closes):
    first, _, again = drive_through(hex19(hysteresis=0.15, hysteresis_model=model), [0.8, 0.5, 0.8])
    assert (first == pytest.approx(again)) == closes


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=5))
def test_hysteresis_is_monotonic_and_depends_only_on_the_turning_points(turns):
    path = np.interp(np.arange(4 * len(turns) + 1) / 4, range(len(turns) + 1), [0, *turns])
    slow = drive_through(hex19(hysteresis=0.25), path.clip(-1, 1))
    assert slow[4::4] == pytest.approx(drive_through(hex19(hysteresis=0.25), turns), abs=1e-9)
    assert (np.diff(slow) * np.diff(path) >= -1e-12).all()


def test_closed_mirror_rests_and_can_be_reopened():
    mirror = hex19()
    mirror.apply(np.full(19, 0.5))
    mirror.close()
    assert mirror.output == pytest.approx(100)
    with pytest.raises(DeviceError, match="closed"):
        mirror.rest()
    mirror.reopen()
    assert mirror.command is None
    assert drive_through(mirror, [0.25]) == pytest.approx([0.25])


def test_reading_beside_a_writing_thread_sees_only_whole_shapes():
    bench = SimBench()
    mirror = bench.add_mirror("hex19")
    shapes = np.random.default_rng(4).normal(0, 0.05, (2, 19))
    powers = set()
    for shape in shapes:
        mirror.apply(shape)
        powers.add(bench.coupled_power())
    writer = threading.Thread(target=lambda: [mirror.apply(s) for s in [*shapes] * 2000])
    writer.start()
    seen = {bench.coupled_power() for _ in range(50)}
    writer.join()
    assert seen <= powers


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"preset": "sqare97"}, "Did you mean 'square97'"),
        ({"dead": [97]}, "dead"),
        ({"stuck": [-1]}, "stuck"),
        ({"beam_radius_mm": 0}, "beam_radius_mm"),
        ({"stroke_um": math.nan}, "stroke_um"),
        ({"offset_mm": (1, math.inf)}, "offset_mm"),
        ({"hysteresis": 15}, "hysteresis"),
        ({"hysteresis_model": "maxwell"}, "hysteresis_model"),
        ({"dac_bits": 2.5}, "dac_bits"),
        ({"law": "cubic"}, "law"),
    ],
)
def test_bad_option_is_named_and_adds_nothing_to_the_beam(options, named):
    bench = SimBench()
    with pytest.raises(InputError, match=named):
        bench.add_mirror(**options)
    assert bench.coupled_power() == pytest.approx(1)
