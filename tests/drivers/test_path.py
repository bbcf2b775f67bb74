import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from dmctl.drivers import Limits, layouts, path

PAIRS = [layouts.neighbour_pairs(each) for each in (layouts.hexagonal(1), layouts.square([7]))]
# Round values put many pairs exactly on the limit, where rounding could jam a sweep.
COMMANDS = arrays(float, 7, elements=st.floats(-1, 1) | st.integers(-10, 10).map(lambda n: n / 10))


@st.composite
def journeys(draw):
    """Two commands, and limits that the harder of the two only just keeps."""
    start, end, pairs = draw(COMMANDS), draw(COMMANDS), draw(st.sampled_from(PAIRS))
    roughness = draw(st.sampled_from([1, 0.1]))
    start, end = (ends * roughness + ends[0] * (1 - roughness) * 0.99 for ends in (start, end))
    step = max(np.abs(np.diff(ends[pairs])).max() for ends in (start, end))
    total = max(np.abs(start).sum(), np.abs(end).sum(), 0.01)
    limits = Limits(
        max_neighbour_step=max(step, 0.05),
        max_sum=draw(st.sampled_from([total, math.inf])),
        neighbours=pairs,
    )
    return start, end, limits


@settings(max_examples=150)
@given(journeys())
def test_one_channel_at_a_time_every_state_keeps_every_limit(journey):
    start, end, limits = journey
    states = np.array([start, *path.one_by_one(start, end, limits)])
    assert (states[-1] == end).all()
    assert (np.count_nonzero(np.diff(states, axis=0), axis=1) == 1).all()
    assert [limits.violation(state) for state in states] == [None] * len(states)


@given(journeys(), st.floats(0.02, 3))
def test_a_ramp_keeps_every_limit_in_the_fewest_steps(journey, max_move):
    start, end, limits = journey
    states = np.array([start, *path.ramp(start, end, max_move)])
    assert (states[-1] == end).all()
    assert np.abs(np.diff(states, axis=0)).max() <= max_move + 1e-12
    assert len(states) == 2 or (len(states) - 2) * max_move < np.abs(end - start).max() + 1e-12
    assert [limits.violation(state) for state in states] == [None] * len(states)


@given(COMMANDS)
def test_a_shape_found_beyond_the_neighbour_limit_is_never_made_worse(start):
    limits = Limits(max_neighbour_step=0.1, neighbours=PAIRS[0])
    states = np.array([start, *path.one_by_one(start, np.full(7, 0.5), limits)])
    steps = np.abs(np.diff(states[:, PAIRS[0]]))
    assert (steps <= np.maximum(steps[0], 0.1) + 1e-12).all()
    assert (states[-1] == 0.5).all()


def test_without_limits_each_changed_channel_is_written_once():
    start, end = np.zeros(7), np.array([1, -1, 0, 0, 0.5, 0, 0])
    assert len(list(path.one_by_one(start, end, Limits()))) == 3
