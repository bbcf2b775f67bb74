"""The simulator's light, against closed forms, direct integration and another optics engine."""

import math

import numpy as np
import pytest

from dmctl.drivers import layouts
from dmctl.optics.modes import Mode, peak_per_rms
from dmctl.sim import SimBench

QUIET = {"full_well": None, "read_noise": 0, "background": 0, "full_scale": 2**20}

# Terms are (n, m, ratio, peak amplitude); powers are from direct integration.
EXACT_POWERS = [
    ([(4, 0, 1.0, 0.3)], None, 0.9834144979),
    ([(4, 0, 1.0, 2.0)], None, 0.4590596972),
    ([(6, 0, 1.0, 1.5), (4, 0, 0.8, 1.2)], None, 0.9309169405),
    ([(3, -1, 1.0, 1.0), (2, 2, 0.7, -0.8), (8, 0, 1.0, 0.9)], None, 0.7849500066),
    ([(6, 0, 1.0, 1.5), (4, 0, 0.8, 1.2)], 1.0, 0.9203505568),
    ([(5, 3, 1.5, 3.0), (2, 0, 2.0, 1.0)], 1.5, 0.6720227476),
]


def throughput(radius):
    return 1 - math.exp(-2 * radius**2)


@pytest.mark.parametrize(("terms", "stop", "power"), EXACT_POWERS)
def test_photodiode_reads_the_integrated_power(terms, stop, power):
    modes = [Mode(n, m, peak / peak_per_rms(n, m), ratio) for n, m, ratio, peak in terms]
    meter = SimBench(aberration=modes, stop=stop, power_w=0.02).add_photodiode(noise=0)
    assert meter.read() / 0.02 / throughput(stop or math.inf) ** 2 == pytest.approx(power, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "radius"),
    [
        ({}, 1.5),
        ({"stop_mm": 4.0}, 0.8),
        ({"beam_radius_mm": 10.0, "reflecting_radius_mm": 5.0}, 0.5),
        ({"reflecting_radius_mm": math.inf}, math.inf),
    ],
)
def test_clipped_light_is_lost_twice_on_its_way_into_the_fibre(options, radius):
    bench = SimBench()
    bench.add_mirror("hex19", **options)
    assert bench.coupled_power() == pytest.approx(throughput(radius) ** 2, abs=5e-4)


def test_new_telescope_and_new_sample_show_in_the_next_reading():
    bench = SimBench(power_w=1)
    mirror, meter = bench.add_mirror("hex19", stop_mm=5), bench.add_photodiode(noise=0)
    assert meter.read() == pytest.approx(throughput(1) ** 2, abs=5e-4)
    mirror.set_beam_radius(2.0)
    bench.aberration = [Mode(4, 0, 2 / math.sqrt(5))]
    assert meter.read() == pytest.approx(0.45906, abs=1e-3)


def test_second_mirror_cancels_the_first_when_their_beams_match():
    bench = SimBench()
    first, second = bench.add_mirror("hex37"), bench.add_mirror("hex37", stroke_um=1.0)
    command = np.random.default_rng(1).normal(0, 0.1, 37)
    flat = bench.coupled_power()
    first.apply(command)
    second.apply(-2 * command)
    assert bench.coupled_power() == pytest.approx(flat, abs=1e-5)
    second.set_beam_radius(4.0)
    assert bench.coupled_power() < 0.8 * flat


@pytest.mark.parametrize(("aperture", "recovery"), [(1.0, 0.0444), (0.54, 0.6706)])
def test_nineteen_actuators_recover_a_high_order_only_in_a_widened_beam(aperture, recovery):
    bench = SimBench(aberration=[Mode(10, 0, 0.05)], power_w=1)
    mirror = bench.add_mirror("hex19", beam_radius_mm=5 / aperture, reflecting_radius_mm=math.inf)
    meter = bench.add_photodiode(noise=0)

    def loss(command):
        mirror.apply(command)
        return 1 - meter.read()

    # A weak loss is quadratic in the heights of the four rings of equivalent actuators.
    _, ring = np.unique(np.hypot(*mirror.positions.T).round(6), return_inverse=True)
    heights = np.random.default_rng(0).normal(0, 0.002, (60, 4))
    pairs = np.einsum("ki,kj->kij", heights, heights).reshape(60, 16)
    terms = np.column_stack([np.ones(60), heights, pairs])
    fit = np.linalg.lstsq(terms, [loss(row[ring]) for row in heights])[0]
    best = np.linalg.solve(2 * fit[5:].reshape(4, 4), -fit[1:5])
    assert 1 - loss(best[ring]) / loss(np.zeros(19)) == pytest.approx(recovery, abs=0.005)


@pytest.mark.parametrize("stop", [1.0, 1.5])
def test_coupled_power_and_focal_spot_agree_with_hcipy(stop):
    hcipy = pytest.importorskip("hcipy")
    w, wavelength, focal_length = 6e-3, 920e-9, 0.2
    modes = [Mode(6, 0, 0.3), Mode(3, -1, 0.4, 0.8), Mode(2, 2, -0.3, 1.2)]
    command = np.random.default_rng(2).normal(0, 0.03, 37)

    bench = SimBench(aberration=modes, stop=stop, power_w=1)
    bench.add_mirror("hex37").apply(command)
    camera = bench.add_camera(shape=(41, 41), exposure=1, **QUIET)

    grid = hcipy.make_pupil_grid(400, 6 * w)
    radius = grid.as_("polar").r
    beam = hcipy.Field(np.exp(-((radius / w) ** 2)), grid)
    # hcipy works with the surface: 1 µm of it makes the preset's 2 µm of wavefront.
    bumps = [
        1e-6 * 0.3 ** (((grid.x - x) ** 2 + (grid.y - y) ** 2) / 2e-3**2)
        for x, y in layouts.hexagonal(3) * 2e-3
    ]
    mirror = hcipy.DeformableMirror(hcipy.ModeBasis(np.column_stack(bumps), grid))
    mirror.actuators = command
    phase = sum(m.amplitude * hcipy.zernike(m.n, m.m, 2 * m.ratio * w, grid) for m in modes)
    clipped = hcipy.Wavefront(beam * (radius <= stop * w), wavelength)
    aberrated = hcipy.PhaseApodizer(phase)(mirror(clipped))

    waist = wavelength * focal_length / (math.pi * w)
    focus = hcipy.make_pupil_grid(41, 41 * waist / 3)
    lens = hcipy.FraunhoferPropagator(grid, focus, focal_length)
    spot = lens(aberrated).intensity.shaped / lens(clipped).intensity.max()
    fibre = np.exp(-((focus.as_("polar").r / waist) ** 2))
    overlap = abs(np.sum(fibre * lens(aberrated).electric_field)) ** 2
    best = abs(np.sum(fibre * lens(hcipy.Wavefront(beam, wavelength)).electric_field)) ** 2

    assert overlap / best < 0.75
    assert bench.add_photodiode(noise=0).read() == pytest.approx(overlap / best, rel=0.01)
    assert np.abs(camera.grab().pixels / 2**20 - spot).max() < 0.01 * spot.max()
