import itertools
import math

import numpy as np
import pytest

from dmctl.optics import Corrector, Mode, mean, overlap, plan, power
from dmctl.optics.modes import orders_up_to
from dmctl.optics.zernike import wavefront
from tests.optics.peak import peak, peak_amplitudes

SPHERICAL = Corrector([(4, 0)])
MODELS = ["exact", "quartic", "weak"]


def random_modes(seed, orders, rms):
    rng = np.random.default_rng(seed)
    amplitudes = rng.normal(size=len(orders))
    amplitudes *= rms / np.linalg.norm(amplitudes)
    return [Mode(n, m, amplitude) for (n, m), amplitude in zip(orders, amplitudes, strict=True)]


def round_aberration(seed, rms):
    return random_modes(seed, [(4, 0), (6, 0), (8, 0), (10, 0)], rms)


@pytest.mark.parametrize(
    ("terms", "corrector", "ratio", "recovery", "amplitude", "at_ratio_1"),
    [
        ([(6, 0, 1.0, 1.0)], (4, 0), 0.8197, 0.76367, 0.8154, 0.2044),
        ([(8, 0, 1.0, 1.0)], (4, 0), 0.6633, 0.61653, -0.733, 0.01201),
        ([(10, 0, 1.0, 1.0)], (4, 0), 0.5546, 0.51588, 0.6872, 0.00032),
        ([(5, 1, 1.0, 1.0)], (3, 1), 0.791, 0.75272, 0.8025, 0.1941),
        ([(4, -2, 1.0, 1.0)], (2, -2), 0.7603, 0.71613, 0.7952, 0.13378),
        ([(4, 0, 1.0, -1.0), (6, 0, 1.0, 1.0)], (4, 0), 0.9109, 0.89868, 1.5582, 0.76965),
        ([(4, 0, 1.0, 1.0), (6, 0, 1.0, 1.0)], (4, 0), 1.0, 0.39864, -0.6163, 0.39864),
        ([(4, 0, 1.0, 0.25), (6, 0, 1.0, 1.0)], (4, 0), 0.7904, 0.58447, 0.6592, 0.03025),
    ],
)
def test_one_mirror_matches_direct_integration(
    terms, corrector, ratio, recovery, amplitude, at_ratio_1
):
    best = plan([peak(*term) for term in terms], [Corrector([corrector])], model="weak")
    assert best.correctors[0].ratio == pytest.approx(ratio, abs=6e-5)
    assert peak_amplitudes(best.modes) == pytest.approx([amplitude], abs=6e-5)
    assert best.recovery == pytest.approx(recovery, abs=6e-6)
    assert best.at_ratio_1.recovery == pytest.approx(at_ratio_1, abs=6e-6)


@pytest.mark.parametrize(
    ("sign", "ratios", "amplitudes", "recovery", "with_one"),
    [
        (1.0, [0.9406, 1.0], [1.495, -1.01], 0.6933, 0.46657),
        (-1.0, [0.639, 0.7658], [0.776, 0.95], 0.88845, 0.78902),
    ],
)
def test_two_mirrors_match_direct_integration(sign, ratios, amplitudes, recovery, with_one):
    aberration = [peak(6, 0), peak(8, 0, 1, sign)]
    best = plan(aberration, [SPHERICAL] * 2, model="weak")
    assert [each.ratio for each in best.correctors] == pytest.approx(ratios, abs=6e-5)
    assert peak_amplitudes(best.modes) == pytest.approx(amplitudes, abs=6e-4)
    assert best.recovery == pytest.approx(recovery, abs=6e-6)
    assert plan(aberration, [SPHERICAL], model="weak").recovery == pytest.approx(with_one, abs=6e-6)


def test_a_focus_behind_a_stop_has_its_own_best_ratio():
    best = plan([Mode(6, 0)], [SPHERICAL], stop=1, objective="focus", model="weak")
    assert best.correctors[0].ratio == pytest.approx(0.83, abs=0.005)
    assert (best.at_ratio_1.recovery, best.recovery) == pytest.approx((0.060, 0.656), abs=5e-4)


@pytest.mark.parametrize(("seed", "rms"), list(enumerate([0.1, 0.5, 1, 1, 1.5, 2, 2])))
def test_no_scan_of_ratio_and_amplitude_beats_an_exact_plan(seed, rms):
    aberration = round_aberration(seed, rms)
    best = plan(aberration, [SPHERICAL], stop=1.5)
    r = (np.arange(450) + 0.5) / 300  # midpoints, so that every ratio scanned lies between two
    weights = r * np.exp(-2 * r**2) / np.sum(r * np.exp(-2 * r**2))
    field = weights * np.exp(1j * wavefront(aberration, r, 0))
    ratios, amplitudes = np.arange(10, 200, 2) / 100, np.linspace(-4, 4, 41) * rms
    shapes = np.array([wavefront([Mode(4, 0, 1, ratio)], r, 0) for ratio in ratios])
    scanned = np.abs(np.exp(1j * amplitudes[:, None, None] * shapes) @ field)
    i, j = np.unravel_index(scanned.argmax(), scanned.shape)
    rival = power([*aberration, Mode(4, 0, amplitudes[i], ratios[j])], stop=1.5)
    assert best.power_after >= rival - 1e-9
    assert best.power_after == pytest.approx(power([*aberration, *best.modes], stop=1.5))


@pytest.mark.parametrize("seed", range(4))
def test_no_scan_of_two_ratios_beats_a_weak_plan(seed):
    aberration = round_aberration(seed, 0.3)
    modes = [*aberration, *(Mode(4, 0, 1, ratio / 100) for ratio in range(30, 131, 2))]
    means = np.array([mean(mode) for mode in modes])
    covariance = np.array([[overlap(a, b) for b in modes] for a in modes]) - np.outer(means, means)
    pairs = np.array(list(itertools.combinations(range(4, len(modes)), 2)))
    cross = covariance[:4].sum(axis=0)[pairs]
    amplitudes = np.linalg.solve(covariance[pairs[:, :, None], pairs[:, None]], cross[..., None])
    scanned = np.vecdot(cross, amplitudes[..., 0]).max() / covariance[:4, :4].sum()
    assert plan(aberration, [SPHERICAL] * 2, model="weak").recovery >= scanned - 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_plan_for_two_radians_never_lowers_the_power(seed):
    aberration = random_modes(seed, [(2, 2), (3, 1), (4, 0), (4, 2), (5, 1), (6, 0)], 2)
    best = plan(aberration, [Corrector([(2, 2), (3, 1), (4, 0)])])
    after = power([*aberration, *best.modes])
    assert after == pytest.approx(best.power_after)
    assert after >= best.at_ratio_1.power_after - 1e-6 >= power(aberration) - 1e-6


@pytest.mark.parametrize("model", MODELS)
def test_the_amplitude_is_a_local_maximum_of_its_model(model):
    aberration = [Mode(6, 0, 0.6), Mode(2, 0, 0.3)]
    (mode,) = plan(aberration, [SPHERICAL], model=model).modes
    below, at, above = (
        power([*aberration, Mode(4, 0, mode.amplitude + step, mode.ratio)], model=model)
        for step in (-1e-3, 0, 1e-3)
    )
    assert below < at > above
    assert at < 1


@pytest.mark.parametrize("model", MODELS)
def test_no_aberration_needs_no_correction(model):
    best = plan([Mode(6, 0, 0)], [SPHERICAL] * 2, model=model)
    assert (best.power_before, best.power_after, best.recovery) == (1, 1, 0)
    assert best.modes == [Mode(4, 0, 0)] * 2


@pytest.mark.parametrize("model", MODELS)
def test_a_corrector_that_cannot_couple_stays_flat(model):
    best = plan([Mode(6, 0, 0.3)], [Corrector([(3, 1)])], model=model)
    assert best.modes == [Mode(3, 1, 0)]
    assert (best.recovery, best.power_after) == (0, best.power_before)


@pytest.mark.parametrize("model", MODELS)
def test_identical_correctors_share_the_work_instead_of_fighting(model):
    best = plan([Mode(4, 0, 0.3)], [SPHERICAL] * 2, model=model)
    assert [mode.amplitude for mode in best.modes] == pytest.approx([-0.15, -0.15], abs=1e-3)
    assert best.recovery == pytest.approx(1, abs=1e-5)


def test_a_tiny_aberration_gets_the_weak_plan():
    assert plan([Mode(6, 0, 1e-7)], [SPHERICAL]).recovery == pytest.approx(0.76367, abs=1e-5)


def test_one_mirror_can_be_held_at_ratio_1_for_the_low_orders():
    low = [Mode(2, 2, 0.4), Mode(3, -1, -0.3)]
    held = Corrector(orders_up_to(4), ratio=1)
    best = plan([*low, Mode(8, 0, 0.3)], [held, SPHERICAL])
    first, second = best.correctors
    made = {(mode.n, mode.m): mode.amplitude for mode in first.modes}
    assert (first.ratio, first.ratio_range) == (1, (1, 1))
    assert (made[2, 2], made[3, -1]) == pytest.approx((-0.4, 0.3), abs=1e-3)
    assert 0.6 < second.ratio < 0.7
    assert best.recovery > best.at_ratio_1.recovery + 0.1


def test_a_bound_on_the_amplitude_is_kept_and_reported():
    bounded = Corrector([(4, 0), (2, 0)], max_amplitude=0.1)
    (setting,) = plan([Mode(6, 0, 0.3)], [bounded]).correctors
    assert setting.limited
    assert max(abs(mode.amplitude) for mode in setting.modes) == pytest.approx(0.1)
    assert not plan([Mode(6, 0, 0.3)], [SPHERICAL]).correctors[0].limited


def test_the_ends_of_the_ratio_range_recover_one_percent_less():
    aberration = [Mode(8, 0, 0.3)]
    best = plan(aberration, [SPHERICAL])
    for ratio in best.correctors[0].ratio_range:
        there = plan(aberration, [Corrector([(4, 0)], ratio)])
        assert there.recovery / best.recovery == pytest.approx(0.99, abs=5e-4)


@pytest.mark.parametrize("scale", [0.3, 2.5])
def test_the_search_follows_an_aberration_of_another_radius(scale):
    assert plan([Mode(4, 0, 0.3, scale)], [SPHERICAL]).correctors[0].ratio == scale


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plan([], []), "one or two"),
        (lambda: plan([], [SPHERICAL] * 3), "one or two"),
        (lambda: plan([Mode(4, 0)] * 501, [SPHERICAL]), "at most 500"),
        (lambda: plan([Mode(4, 0, 1, 1 + i) for i in range(9)], [SPHERICAL]), "different ratios"),
        (lambda: plan([Mode(4, 0, 300)], [SPHERICAL]), "Check its unit"),
        (lambda: plan([Mode(4, 0, 2)], [SPHERICAL], model="quartic"), "exact"),
        (lambda: plan([Mode(60, 60, 20)], [Corrector(orders_up_to(9))] * 2), "Fix a ratio"),
        (lambda: Corrector([]), "from 1 to 66"),
        (lambda: Corrector([4, 0]), "pairs"),
        (lambda: Corrector([(4, 1)]), "no mode"),
        (lambda: Corrector([(4, 0)], ratio=math.nan), "ratio"),
        (lambda: Corrector([(4, 0)], max_amplitude=0), "above zero"),
    ],
)
def test_bad_or_endless_requests_are_refused_at_once(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_plan_is_never_worse_than_ratio_1_however_the_phase_wraps():
    best = plan([Mode(6, 0, 30)], [SPHERICAL])
    assert best.power_after >= best.at_ratio_1.power_after
