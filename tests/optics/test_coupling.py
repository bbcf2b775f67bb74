import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyval, polyval2d
from scipy.special import gamma, gammainc

from dmctl.optics import Mode, WavefrontMap, mean, overlap, power, quartic_coefficients, recovery
from dmctl.optics.modes import orders_up_to
from dmctl.optics.zernike import wavefront
from tests.optics.peak import peak

modes = st.builds(
    lambda orders, amplitude, ratio: Mode(*orders, amplitude, ratio),
    st.sampled_from(orders_up_to(8, 0)),
    st.floats(-1, 1),
    st.floats(0.2, 3),
)
stops = st.none() | st.floats(0.3, 3)
objectives = st.sampled_from(["fibre", "focus"])


@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        ((2, 0, 1.0), -0.2706705664732254),
        ((4, 0, 1.0), 0.05265301734371116),
        ((4, 0, 0.5), 0.00162975752936116),
        ((6, 0, 1.7), -0.11536096220481439),
        ((10, 0, 1.0), -7.35482054539943e-05),
        ((30, 0, 2.5), -1.952388188665761e-07),
        ((3, 1, 1.0), 0.0),
    ],
)
def test_means_match_direct_integration(mode, expected):
    assert mean(peak(*mode)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ((4, 0, 1.0), (4, 0, 1.0), 0.18839563011083582),
        ((4, 0, 1.0), (6, 0, 1.0), -0.07161082036362414),
        ((4, 0, 0.7), (6, 0, 1.0), -0.09615695509641643),
        ((4, 0, 1.4), (8, 0, 1.0), 0.006461704979657785),
        ((3, 1, 0.8), (5, 1, 1.0), -0.07054553561560523),
        ((3, -1, 0.8), (5, -1, 1.0), -0.07054553561560523),
        ((3, 1, 0.8), (5, -1, 1.0), 0.0),
        ((2, 2, 0.6), (4, 2, 2.0), -0.017421827953849483),
        ((24, 0, 1.0), (24, 0, 1.0), 0.037274172480705706),
        ((30, 2, 0.9), (28, 2, 1.0), -0.0007214604746226158),
    ],
)
def test_overlaps_match_direct_integration(first, second, expected):
    assert overlap(peak(*first), peak(*second)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("terms", "stop", "expected"),
    [
        ([(4, 0, 1.0, 0.3)], None, 0.9834144979),
        ([(4, 0, 1.0, 2.0)], None, 0.4590596972),
        ([(6, 0, 1.0, 1.5), (4, 0, 0.8, 1.2)], None, 0.9309169405),
        ([(3, -1, 1.0, 1.0), (2, 2, 0.7, -0.8), (8, 0, 1.0, 0.9)], None, 0.7849500066),
        ([(6, 0, 1.0, 1.5), (4, 0, 0.8, 1.2)], 1.0, 0.9203505568),
        ([(5, 3, 1.5, 3.0), (2, 0, 2.0, 1.0)], 1.5, 0.6720227476),
    ],
)
def test_exact_power_matches_direct_integration(terms, stop, expected):
    assert power([peak(*term) for term in terms], stop=stop) == pytest.approx(expected, abs=1e-10)


def test_overlap_matches_the_corrected_closed_form():
    spherical, secondary = {2: 6, 1: -6, 0: 1}, {3: 20, 2: -30, 1: 12, 0: -1}  # powers of ρ²
    inner, outer = 2 * 0.7**2, 2.0
    closed = sum(
        a / inner**i * b / outer**j * gammainc(i + j + 1, inner) * gamma(i + j + 1)
        for i, a in spherical.items()
        for j, b in secondary.items()
    )
    assert overlap(peak(4, 0, 0.7), peak(6, 0)) == pytest.approx(closed, abs=1e-12)


@pytest.mark.parametrize(("objective", "falloff"), [("fibre", 2), ("focus", 1)])
def test_strong_defocus_over_the_whole_beam_gives_the_textbook_lorentzian(objective, falloff):
    curvature = 2 * 300 / 10**2
    expected = 1 / (1 + (curvature / falloff) ** 2)
    assert power([peak(2, 0, 10, 300)], objective=objective) == pytest.approx(expected, abs=1e-9)


@given(st.lists(modes, max_size=3), stops, objectives)
def test_weak_power_follows_from_the_integrals(terms, stop, objective):
    beam = {"stop": stop, "objective": objective}
    square = sum(overlap(a, b, **beam) for a in terms for b in terms)
    variance = square - sum(mean(a, **beam) for a in terms) ** 2
    assert power(terms, model="weak", **beam) == pytest.approx(1 - variance, abs=1e-9)
    assert -1e-12 <= power(terms, **beam) <= 1 + 1e-12


def test_the_quartic_errs_as_the_fourth_power_of_the_amplitude():
    def error(scale):
        terms = [Mode(6, 0, scale), Mode(4, 0, 0.6 * scale, 0.8), Mode(3, 1, -0.5 * scale)]
        return abs(power(terms, model="quartic") - power(terms))

    for scale in (0.1, 0.05, 0.02):
        assert math.log2(error(scale) / error(scale / 2)) == pytest.approx(4, abs=0.02)


def test_the_quartic_is_not_the_misprinted_one():
    assert 1 - power([peak(4, 0, 1, 0.3)], model="quartic") == pytest.approx(0.01663, abs=5e-6)


@given(st.lists(modes, max_size=2), modes, modes, stops, objectives)
def test_the_polynomials_give_the_quartic_power(passive, first, second, stop, objective):
    beam = {"stop": stop, "objective": objective}
    units = [Mode(mode.n, mode.m, 1, mode.ratio) for mode in (first, second)]
    one = polyval(first.amplitude, quartic_coefficients(passive, units[:1], **beam))
    two = polyval2d(first.amplitude, second.amplitude, quartic_coefficients(passive, units, **beam))
    assert one == pytest.approx(power([*passive, first], model="quartic", **beam))
    assert two == pytest.approx(power([*passive, first, second], model="quartic", **beam))


def test_a_map_has_the_axes_of_the_modes_and_leaves_out_what_it_does_not_cover():
    terms = [Mode(3, -1, 0.4), Mode(3, 3, 0.3), Mode(4, 0, -0.2)]
    x, y = np.meshgrid(np.arange(-70, 71) / 60, np.arange(-62, 63) / 60)
    measured = WavefrontMap(
        np.where(np.hypot(x, y) <= 1, wavefront(terms, x, y) + 7, np.nan), 1 / 60
    )
    assert power([measured]) == pytest.approx(power(terms, stop=1), abs=0.003)
    opposite = [Mode(mode.n, mode.m, -mode.amplitude) for mode in terms]
    assert power([measured, *opposite]) > 0.999


def test_recovery_is_zero_when_nothing_was_lost():
    assert recovery(0.6, 0.9) == pytest.approx(0.75)
    assert recovery(power([]), 1.0) == 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: power([], stop=0), "stop"),
        (lambda: power([], stop=math.nan), "stop"),
        (lambda: power([], objective="fiber"), "fibre or focus"),
        (lambda: power([], model="linear"), "exact, quartic or weak"),
        (lambda: power([Mode(4, 0, 1e6)]), "unit"),
        (lambda: quartic_coefficients([], []), "one or two"),
        (lambda: WavefrontMap(np.zeros(9), 0.1), "row, column"),
        (lambda: WavefrontMap(np.full((9, 9), np.inf), 0.1), "finite"),
        (lambda: WavefrontMap(np.full((9, 9), np.nan), 0.1), "finite"),
        (lambda: WavefrontMap(np.zeros((9, 9)), math.nan), "pixel size"),
    ],
)
def test_bad_input_is_refused_in_words(call, words):
    with pytest.raises(ValueError, match=words):
        call()
