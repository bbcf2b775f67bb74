import cmath

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmctl.optics import Mode, lg_coupling, lg_recovery, lg_spectrum, mean, overlap
from tests.optics.peak import peak


@pytest.mark.parametrize(
    ("mode", "source", "target", "expected"),
    [
        ((4, 0, 0.8), (0, 0), (2, 0), 0.073445600662j),
        ((3, 1, 1.0), (0, 0), (1, 1), -0.107157404626j),
        ((3, -1, 1.0), (0, 0), (1, 1), 0.107157404626),
        ((4, 2, 1.3), (1, 1), (0, 3), -0.055348173483j),
    ],
)
def test_couplings_match_direct_integration(mode, source, target, expected):
    assert lg_coupling(peak(*mode), source, target) == pytest.approx(expected, abs=1e-11)


def test_a_piston_over_the_whole_beam_shows_that_the_modes_are_orthonormal():
    piston = Mode(0, 0, 1, 100)
    assert lg_coupling(piston, (60, -9), (60, -9)) == pytest.approx(1j)
    assert lg_coupling(piston, (60, -9), (59, -9)) == pytest.approx(0, abs=1e-10)


def test_only_a_change_of_l_by_m_couples():
    assert lg_coupling(Mode(4, 2), (0, 0), (1, 1)) == 0


def test_the_gouy_phase_turns_a_coupling_by_the_difference_in_order():
    at_waist = lg_coupling(Mode(3, 1), (0, 0), (1, -1))
    away = lg_coupling(Mode(3, 1), (0, 0), (1, -1), gouy=0.2)
    assert away == pytest.approx(at_waist * cmath.exp(-3j * 0.2))


def test_a_smooth_mode_scatters_exactly_its_variance():
    coma = Mode(3, -1, 1, 6)
    assert lg_spectrum(coma).sum() == pytest.approx(overlap(coma, coma))


def test_the_papers_lower_estimate_is_not_a_bound():
    found = lg_recovery(Mode(6, 0), Mode(4, 0))
    assert found.captured == pytest.approx(0.89, abs=0.005)
    assert found.band[0] == pytest.approx(0.28, abs=0.005)
    assert found.bounds[0] < 0.2044 < found.band[0] < found.estimate < found.band[1]


@given(st.integers(-2, 2), st.integers(1, 4), st.integers(1, 2), st.floats(0.2, 2))
def test_the_true_recovery_lies_within_the_bounds(m, high, low, ratio):
    a, b = Mode(abs(m) + 2 * high, m), Mode(abs(m) + 2 * low, m, ratio=ratio)

    def covariance(first, second):
        return overlap(first, second) - mean(first) * mean(second)

    true = covariance(a, b) ** 2 / (covariance(a, a) * covariance(b, b))
    lowest, highest = lg_recovery(a, b).bounds
    assert lowest - 1e-9 <= true <= highest + 1e-9


def test_a_corrector_of_another_m_recovers_nothing():
    assert lg_recovery(Mode(5, 1), Mode(3, -1)).bounds == (0, 0)


@pytest.mark.parametrize("target", [(-1, 0), (0.5, 0), (0, 1000)])
def test_an_impossible_lg_mode_is_refused(target):
    with pytest.raises(ValueError, match="no LG mode"):
        lg_coupling(Mode(4, 0), (0, 0), target)
