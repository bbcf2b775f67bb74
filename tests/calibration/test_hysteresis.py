import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmctl.calibration import hysteresis
from dmctl.calibration.hysteresis import Compensator
from dmctl.errors import CalibrationError

OPERATORS = ((0.07, 0.15, 0), (0.3, 0.2, 0), (0.6, 0.1, 0), (0.5, 0.1, 2))


@given(st.lists(st.floats(-1, 1), min_size=2, max_size=20))
def test_inverse_reaches_any_deflection_after_any_past(values):
    compensator = Compensator(OPERATORS, np.array([values[0], 0.0]))
    for value in values:
        wanted = np.array([value, -value / 2])
        compensator.update(command := compensator.invert(wanted))
        short = wanted - compensator.deflection
        # After drifting, the end of the range may no longer give quite the whole deflection.
        at_end = (np.abs(command) > 1 - 1e-9) & (short * command > 0)
        assert (np.abs(short) < np.where(at_end, 0.01, 1e-6)).all()


def test_inverting_changes_no_state():
    compensator = Compensator(OPERATORS, np.array([0.4]))
    before = compensator.deflection
    compensator.invert(np.array([-0.9]))
    assert compensator.deflection == before


def test_without_operators_the_command_is_the_deflection():
    assert Compensator((), np.zeros(1)).invert(np.array([0.3])) == pytest.approx(0.3)


def test_relaxing_forgets_the_past():
    compensator = Compensator(OPERATORS, np.zeros(2))
    for swing in [1, -1] * 4 + [0]:
        compensator.update(swing * np.array([1.0, -1.0]))
    np.testing.assert_allclose(np.abs(compensator.deflection), hysteresis.loop_width(OPERATORS))
    for swing in hysteresis.relaxing():
        compensator.update(np.full(2, swing))
    assert np.abs(compensator.deflection).max() < 0.01


@pytest.mark.parametrize(("leak", "drifts"), [(0, False), (2, True)])
def test_minor_loops_close_unless_the_operators_leak(leak, drifts):
    compensator = Compensator([(0.3, 0.2, leak)], np.array([0.8]))
    before = compensator.deflection
    for command in (0.7, 0.8):
        compensator.update(np.array([command]))
    assert (abs(compensator.deflection - before) > 1e-3) == drifts


def test_fit_recovers_the_operators_in_any_unit():
    commands = np.concatenate([[0, 1, -1], np.random.default_rng(0).uniform(-1, 1, 60)])
    mirror, responses = Compensator(OPERATORS, np.zeros(1)), []
    for command in commands:
        mirror.update(np.array([command]))
        responses.append(5 - 3 * mirror.deflection[0])
    fitted, gain = hysteresis.fit(commands, np.array([np.nan, np.nan, *responses[2:]]))
    assert gain == pytest.approx(3)
    np.testing.assert_allclose([pair for pair in fitted if pair[1] > 1e-6], OPERATORS, atol=1e-6)


@pytest.mark.parametrize(
    "operator",
    [(0.1, 2, 0), (-0.1, 0.1, 0), (0.1, -0.1, 0), (np.nan, 0.1, 0), (0.1, 0.1, -1), (1, 1.2, 1)],
)
def test_operators_without_an_inverse_are_refused(operator):
    with pytest.raises(CalibrationError, match="Calibrate again"):
        Compensator([operator], np.zeros(3))
