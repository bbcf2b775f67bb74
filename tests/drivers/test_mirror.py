import math
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmctl.clock import ManualClock
from dmctl.drivers import Drive, Limits, Mirror, layouts
from dmctl.errors import CancelledError, DeviceError, InputError, LimitError


class Recorder(Mirror):
    def __init__(self, actuators=4, **description):
        super().__init__(actuators, **description)
        self.clock = ManualClock()
        self.outputs = []
        self.on_write = lambda: None

    def _write(self, output):
        self.on_write()
        self.outputs.append(output.tolist())


def fail():
    raise OSError("gone")


@pytest.mark.parametrize(
    "command",
    [None, "0000", ["0"] * 4, [True] * 4, [0, 0, 0, None], [1j] * 4, [[0] * 4], [0, [0], 0, 0], 0],
)
def test_anything_but_a_flat_list_of_numbers_is_refused(command):
    mirror = Recorder()
    with pytest.raises(InputError):
        mirror.apply(command)
    assert mirror.outputs == []


@given(st.lists(st.floats() | st.floats(-0.5, 0.5), min_size=4, max_size=4))
def test_exactly_the_finite_commands_within_limits_pass(command):
    mirror = Recorder(limits=Limits(lowest=-0.25, highest=0.5))
    if all(-0.25 <= value <= 0.5 for value in command):
        mirror.apply(command)
        assert mirror.outputs == [command]
    else:
        with pytest.raises(InputError):
            mirror.apply(command)
        assert mirror.outputs == []


def test_changing_the_callers_array_does_not_change_the_record():
    mirror, command = Recorder(), np.zeros(4)
    mirror.apply(command)
    command[0] = mirror.command[1] = 1
    assert mirror.command.tolist() == [0, 0, 0, 0]


def test_a_step_of_exactly_the_limit_is_allowed_between_neighbours_only():
    mirror = Recorder(limits=Limits(max_neighbour_step=0.5), positions=layouts.square([2, 2]))
    mirror.apply([0.8, 0.3, 0.3, -0.2])
    with pytest.raises(LimitError, match="neighbours 0 and 1"):
        mirror.apply([0.8, 0.29, 0.3, 0])


def test_without_a_layout_any_two_actuators_are_neighbours():
    with pytest.raises(LimitError, match=r"neighbours 0 and 3.*give the mirror's layout"):
        Recorder(limits=Limits(max_neighbour_step=0.5)).apply([0.4, 0, 0, -0.4])


def test_a_large_move_is_made_in_steps_that_each_settle():
    mirror = Recorder(1, limits=Limits(max_move=0.25), settle_ms=10, found_output=np.array([-0.5]))
    mirror.apply([0.5])
    assert mirror.outputs == [[-0.25], [0], [0.25], [0.5]]
    assert mirror.clock.now() == pytest.approx(0.03)


def test_an_abort_stops_a_move_between_steps_at_a_known_shape():
    mirror, abort = Recorder(1, limits=Limits(max_move=0.25)), threading.Event()
    mirror.rest()
    mirror.on_write = abort.set
    with pytest.raises(CancelledError):
        mirror.apply([1], abort)
    assert mirror.command.tolist() == mirror.outputs[-1] == [0.25]


def test_after_a_failed_write_the_way_back_starts_there_and_not_with_a_jump():
    mirror = Recorder(1, limits=Limits(max_move=0.25))
    mirror.apply([0.75])
    mirror.on_write = fail
    with pytest.raises(DeviceError, match="OSError: gone"):
        mirror.apply([1])
    assert mirror.command is None
    mirror.on_write = lambda: None
    mirror.rest()
    assert np.abs(np.diff(mirror.outputs, axis=0)).max() <= 0.25
    assert mirror.outputs[-1] == [0]


def test_rest_is_allowed_outside_a_tightened_range():
    mirror = Recorder(1, drive=Drive(0, 100, rest=0, unit="V"), limits=Limits(lowest=0))
    assert mirror.rest().tolist() == [0]


@given(
    low=st.floats(0, 100),
    span=st.floats(1, 500),
    law=st.sampled_from(["linear", "square"]),
    command=st.floats(-1, 1),
)
def test_outputs_stay_in_range_and_lead_back_to_their_command(low, span, law, command):
    drive = Drive(low, low + span, low, "V", law)
    output = drive.output(np.array([-1, command, 1]))
    assert drive.minimum - 1e-150 <= output.min() <= output.max() <= drive.maximum
    assert drive.command(output) == pytest.approx([-1, command, 1], abs=1e-9)


def test_the_square_law_makes_half_the_deflection_at_the_root_of_a_half():
    assert Drive(0, 200, law="square").output(np.zeros(1)) == pytest.approx(200 * math.sqrt(0.5))


@pytest.mark.parametrize(
    "arguments",
    [(1, 1, 1), (0, math.inf, 0), (0, 1, 2), (0, 1, math.nan), (-1, 1, 0, "V", "square")],
)
def test_an_impossible_drive_is_refused(arguments):
    with pytest.raises(InputError):
        Drive(*arguments)


@pytest.mark.parametrize(
    ("positions", "pairs"),
    [(layouts.square([3, 3, 3]), 12), (layouts.hexagonal(1), 12), (layouts.hexagonal(2), 42)],
)
def test_neighbours_are_those_one_pitch_apart(positions, pairs):
    first, second = layouts.neighbour_pairs(positions).T
    assert np.linalg.norm(positions[first] - positions[second], axis=1) == pytest.approx(
        [1] * pairs
    )


def test_the_usual_layouts_are_those_of_the_makers():
    assert sorted(layouts.SQUARE_ROWS) == [52, 69, 88, 97, 140, 277, 952]
    assert layouts.usual(69)[34].tolist() == [0, 0]
