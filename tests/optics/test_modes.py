import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmctl import Mode
from dmctl.optics.modes import orders_of, orders_up_to

PUBLISHED = {
    "noll": (1, [(0, 0), (1, 1), (1, -1), (2, 0), (2, -2), (2, 2), (3, -1), (3, 1), (3, -3),
                 (3, 3), (4, 0), (4, 2), (4, -2), (4, 4), (4, -4), (5, 1), (5, -1)]),
    "ansi": (0, [(0, 0), (1, -1), (1, 1), (2, -2), (2, 0), (2, 2), (3, -3), (3, -1), (3, 1)]),
    "fringe": (1, [(0, 0), (1, 1), (1, -1), (2, 0), (2, 2), (2, -2), (3, 1), (3, -1), (4, 0),
                   (3, 3), (3, -3), (4, 2), (4, -2), (5, 1), (5, -1), (6, 0)]),
}  # fmt: skip


@pytest.mark.parametrize("scheme", PUBLISHED)
def test_indices_follow_the_published_order(scheme):
    first, orders = PUBLISHED[scheme]
    assert [orders_of(scheme, first + i) for i in range(len(orders))] == orders


@given(st.sampled_from(orders_up_to(60, 0)), st.sampled_from(list(PUBLISHED)))
def test_every_index_leads_back_to_its_mode(orders, scheme):
    mode = Mode(*orders)
    assert Mode.from_index(scheme, mode.index(scheme)) == mode


@pytest.mark.parametrize(
    "arguments",
    [(4, 1), (2, 4), (-2, 0), (62, 0), (2.5, 0), (True, 1), ("4", 0), (4, 0, math.nan),
     (4, 0, None), (4, 0, "1,30"), (4, 0, 10**400), (4, 0, 1.0, 0.0), (4, 0, 1.0, math.inf)],
)  # fmt: skip
def test_an_impossible_mode_is_refused(arguments):
    with pytest.raises(ValueError, match="mode"):
        Mode(*arguments)
