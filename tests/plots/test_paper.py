import numpy as np
import pytest

from dmctl.plots.paper import panels


@pytest.fixture(scope="module")
def tables():
    return {name: panel.table() for name, panel in panels()}


def best(table, line):
    return table["R/w"][table[line].argmax()], table[line].max()


def test_every_panel_of_the_paper_has_finite_numbers(tables):
    wanted = [f"1{c}" for c in "ABCD"] + [f"2{c}" for c in "ABCDEFG"] + [f"S1{c}" for c in "ABC"]
    assert set(wanted) <= tables.keys()
    assert all(np.isfinite(list(table.values())).all() for table in tables.values())


def test_the_panels_show_what_the_manual_says_of_them(tables):
    assert best(tables["2A"], "Z(4,0)") == pytest.approx((1, 1))
    assert best(tables["2B"], "Z(8,0)") == pytest.approx((0.663, 0.617), abs=0.005)
    opposite, same = ([best(tables[n], line)[0] for line in [*tables[n]][1:]] for n in ("2C", "2D"))
    assert opposite == sorted(set(opposite))
    assert all(ratio == 1 or 0.75 < ratio < 0.82 for ratio in same)
    assert tables["2F"]["A4/A6"][tables["2F"]["R/w = 1"].argmin()] == pytest.approx(0.38)
    gains = [tables[name]["over the best of one mirror"].max() for name in ("2G", "2G-opposite")]
    assert gains == pytest.approx([1.49, 1.13], abs=0.005)
